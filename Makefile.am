# One non-recursive build. Each folder lists its own files in a build.am, included below.
ACLOCAL_AMFLAGS = -I m4

WARNINGS = -Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes \
	-Wold-style-definition -Wwrite-strings -Wundef -Wvla -Wpointer-arith -Wconversion \
	-Wno-sign-conversion $(WERROR)
AM_CPPFLAGS = -D_GNU_SOURCE -I$(top_srcdir)/include -I$(top_srcdir)/src -I$(top_srcdir)/tests \
	-Igenerated -DPKGDATADIR='"$(pkgdatadir)"' \
	-DBINDIR='"$(bindir)"' -DPKGLIBDIR='"$(pkglibdir)"' -DPKGLIBEXECDIR='"$(pkglibexecdir)"' \
	-DSYSCONFDIR='"$(sysconfdir)"' \
	$(ZMQ_CFLAGS) $(MSGPACK_CFLAGS) $(OPENSSL_CFLAGS) $(INIH_CFLAGS) $(JANSSON_CFLAGS) \
	$(SECCOMP_CFLAGS) $(CMOCKA_CFLAGS)
AM_CFLAGS = -std=gnu11 -pthread -fPIC -fvisibility=hidden -fstack-protector-strong $(WARNINGS) \
	$(SANITIZE) $(LTO_CFLAGS)
AM_LDFLAGS = -pthread $(SANITIZE) $(WITHOUT_LTO)

# libtool takes longer than the compiler and the linker, so it makes only the two shared libraries.
# They take in plain archives, as the programs do.
LINK = $(CCLD) $(AM_CFLAGS) $(CFLAGS) $(AM_LDFLAGS) $(LDFLAGS) -o $@

bin_PROGRAMS =
pkglibexec_PROGRAMS =
noinst_PROGRAMS =
check_PROGRAMS =
EXTRA_PROGRAMS =
lib_LTLIBRARIES =
pkglib_LTLIBRARIES =
noinst_LIBRARIES =
check_LIBRARIES =
ARFLAGS = cr
TESTS =
CLEANFILES =
EXTRA_DIST = README.md CONTRIBUTING.md docs scripts

TEST_EXTENSIONS = .sh
SH_LOG_COMPILER = bash
# ThreadSanitizer would sleep for a second at each exit, and the tests run hundreds of programs.
AM_TESTS_ENVIRONMENT = export BUILD_DIR='$(abs_top_builddir)' SOURCE_DIR='$(abs_top_srcdir)' \
	SANITIZERS='$(SANITIZERS)' ASAN_OPTIONS=verify_asan_link_order=0 \
	TSAN_OPTIONS=atexit_sleep_ms=100;

# Compiled-in folders change with --prefix, and make does not notice that by itself.
src/base/paths.$(OBJEXT): Makefile

include src/base/build.am
include src/attach/build.am
include src/config/build.am
include src/driver/build.am
include src/driver/broker/build.am
include src/agent/build.am
include src/client/build.am
include src/aidl/build.am
include src/sm/build.am
include src/tls/build.am
include src/bridge/loop/build.am
include src/bridge/session/build.am
include src/bridge/transport/build.am
include src/bridge/mesh/build.am
include src/bridge/status/build.am
include src/bridge/build.am
include src/node/build.am
include src/cli/build.am
include conf/build.am
include examples/build.am
include bench/build.am
include tests/lib/build.am
include tests/tree/build.am
include tests/base/build.am
include tests/config/build.am
include tests/driver/build.am
include tests/conformance/build.am
include tests/client/build.am
include tests/aidl/build.am
include tests/sm/build.am
include tests/tls/build.am
include tests/bridge/loop/build.am
include tests/bridge/session/build.am
include tests/bridge/transport/build.am
include tests/bridge/mesh/build.am
include tests/bridge/build.am
include tests/node/build.am
include tests/outlive/build.am
include tests/cli/build.am
include tests/cluster/build.am
include tests/names/build.am
include tests/agent/build.am

# Builds all that `make check` needs, and runs nothing.
.PHONY: test-programs
test-programs: all $(check_PROGRAMS)
