# shellcheck shell=bash
# Nodes of the last release, for tests of compatibility. Source it after cluster.sh:
#
#     build_release
#     cluster_create alpha beta
#     NODE_BUILD[alpha]=$RELEASE_DIR
#     start_nodes alpha beta

RELEASE=c408a43

# Builds the release's programs from the project's history, once for all flavours, and sets
# RELEASE_DIR. Skips the test where there is no history, as in a tarball.
build_release() {
    local git=(git -c safe.directory="$SOURCE_DIR" -C "$SOURCE_DIR")
    if [[ ! -e $SOURCE_DIR/.git ]] || ! "${git[@]}" cat-file -e "$RELEASE^{commit}" 2>/dev/null; then
        skip "release $RELEASE is built from the git history, which is not here"
    fi
    RELEASE_DIR=$BUILD_DIR/release-$RELEASE
    # Flavours stand side by side below build/, and share one copy.
    [[ $BUILD_DIR != "$SOURCE_DIR"/build/* ]] || RELEASE_DIR=${BUILD_DIR%/*}/release-$RELEASE
    mkdir -p "$RELEASE_DIR"
    {
        flock 9
        if [[ ! -e $RELEASE_DIR/built ]]; then
            "${git[@]}" archive "$RELEASE" | tar -x -C "$RELEASE_DIR"
            release_make >"$WORK/release.log" 2>&1 || fail "release $RELEASE does not build"
            rm "$WORK/release.log"
            touch "$RELEASE_DIR/built"
        fi
    } 9>"$RELEASE_DIR/lock"
}

release_make() (
    unset MAKEFLAGS MFLAGS MAKELEVEL
    cd "$RELEASE_DIR" && autoreconf -i &&
        CONFIG_SHELL=/bin/sh ./configure --quiet --disable-dependency-tracking CFLAGS=-O0 &&
        make --silent -j "$(nproc)" bindermesh bindermeshd bindermesh-{broker,servicemanager,bridge} \
            libbindermesh-preload.la
)
