#!/bin/bash
# Types the commands of docs/tutorial.md into a shell on the first of four hosts. A command must
# succeed, and print the lines that the page shows below it. The nodes are started by hand here;
# scripts/check-systemd does the same with the package.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
[[ -z ${SANITIZERS:-} ]] || skip "other tests run these commands under the sanitizers"
[[ -n $CLUSTER_ISOLATED ]] || skip "needs network namespaces"
grep -qw overlay /proc/filesystems || skip "needs overlayfs"
cluster_subnet=192.0.2
hosts=(alpha beta gamma delta)
declare -A keyboard=()

# Runs in the host's own namespaces, and ends as its shell.
boot() {
    local layers=$WORK/$1/layers
    hostname "$1"
    mkdir -p "$layers" "$WORK/$1/home"
    mount -t tmpfs layers "$layers"
    mkdir "$layers/upper" "$layers/work"
    mount -t overlay -o "lowerdir=/etc,upperdir=$layers/upper,workdir=$layers/work" etc /etc
    mount -t tmpfs -o mode=755 run /run
    mount -t tmpfs -o mode=755 libexec /usr/libexec
    mkdir -p /usr/libexec/bindermesh /etc/bindermesh
    ln -s "$BUILD_DIR/examples" /usr/libexec/bindermesh
    cp "$SOURCE_DIR/conf/bindermesh.conf" /etc/bindermesh
    sed "s/.* $1\$/127.0.1.1 $1/" "$WORK/addresses" >/etc/hosts
    cd "$WORK/$1/home"
    unset BINDERMESH_CONF BINDERMESH_RUNTIME_DIR
    PATH=$WORK/bin:$BUILD_DIR:$PATH exec bash -o pipefail <"$WORK/$1.keyboard"
}

start_host() {
    local fd
    add_host "$1"
    mkfifo "$WORK/$1.keyboard"
    spawn "$1" "$1" env WORK="$WORK" unshare --mount --uts bash -ec "$(declare -f boot); boot $1"
    exec {fd}<>"$WORK/$1.keyboard"
    keyboard[$1]=$fd
    type_in "$1" 'bindermeshd -c /etc/bindermesh/bindermesh.conf 2>node.log & bindermesh wait'
    echo "${SPAWNED_PID[$1]}" >"$WORK/$1.pid"
}

# type_in HOST COMMAND: its output goes to $WORK/screen.
type_in() {
    echo "$1# $2" >>"$WORK/typed.log"
    rm -f "$WORK/status"
    printf '{ %s\n} </dev/null >%q 2>&1; echo $? >%q\n' "$2" "$WORK/screen" "$WORK/status" \
        >&"${keyboard[$1]}"
    await test -s "$WORK/status"
    cp "$WORK/screen" "$WORK/shown"
    rm "$WORK/screen"
    cat "$WORK/shown" >>"$WORK/typed.log"
    assert_equal "$(<"$WORK/status")" 0
}

case_tutorial() {
    local line lines host commands=0
    # shellcheck disable=SC2016 # these are Markdown's backquotes
    mapfile -t lines < <(sed -n '/^```console/,/^```$/{/^```/!p}' "$SOURCE_DIR/docs/tutorial.md")
    for line in "${lines[@]}"; do
        if [[ $line =~ ^([a-z]+)#\ (.*) ]]; then
            type_in "${BASH_REMATCH[1]}" "${BASH_REMATCH[2]}"
            commands=$((commands + 1))
        else
            grep -qxF -- "$line" "$WORK/shown" || fail "the last command did not print: $line"
        fi
    done
    ((commands > 15))
    for host in "${hosts[@]}"; do type_in "$host" 'kill %1 && wait %1'; done
}

mkdir "$WORK/bin"
cat >"$WORK/bin/ssh" <<END
#!/bin/sh
host=\$1 && shift
exec nsenter --target "\$(cat "$WORK/\$host.pid")" --mount --net --uts sh -c "\$*"
END
chmod +x "$WORK/bin/ssh"
for i in "${!hosts[@]}"; do echo "$cluster_subnet.$((i + 1)) ${hosts[i]}"; done >"$WORK/addresses"
for host in "${hosts[@]}"; do
    ln -s "$host"/home/node.log "$WORK/$host-node.log"
    start_host "$host"
done
run_cases case_tutorial
