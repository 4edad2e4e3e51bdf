AC_PREREQ([2.69])
AC_INIT([bindermesh], [0.1.0])
AC_CONFIG_SRCDIR([src/base/log.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC

dnl BM_REFUSE_UNLESS(WHAT, PROLOGUE, BODY, MESSAGE)
AC_DEFUN([BM_REFUSE_UNLESS], [AC_MSG_CHECKING([for $1])
    AC_COMPILE_IFELSE([AC_LANG_PROGRAM([[$2]], [[$3]])], [AC_MSG_RESULT([yes])],
        [AC_MSG_RESULT([no])
         AC_MSG_ERROR([$4])])])
BM_REFUSE_UNLESS([Linux with glibc 2.34 or later], [#include <gnu/libc-version.h>
#if !defined __linux__ || !__GLIBC_PREREQ(2, 34)
#error
#endif], [], [bindermesh needs glibc 2.34 or later on Linux, and cannot use another C library such as musl])

AM_PROG_AR
LT_INIT([disable-static])
PKG_PROG_PKG_CONFIG
PKG_INSTALLDIR

dnl BM_REQUIRE(VARIABLE, MODULES, DEBIAN-PACKAGE)
AC_DEFUN([BM_REQUIRE], [PKG_CHECK_MODULES([$1], [$2], [],
    [AC_MSG_ERROR([$2 is missing: install the package $3])])])
BM_REQUIRE([ZMQ], [libzmq >= 4.3], [libzmq3-dev])
PKG_CHECK_MODULES([MSGPACK], [msgpack-c], [],
    [BM_REQUIRE([MSGPACK], [msgpack >= 3], [libmsgpack-dev])])
BM_REQUIRE([OPENSSL], [openssl >= 3], [libssl-dev])
BM_REQUIRE([INIH], [inih], [libinih-dev])
BM_REQUIRE([JANSSON], [jansson >= 2.13], [libjansson-dev])
BM_REQUIRE([SECCOMP], [libseccomp >= 2.5], [libseccomp-dev])
AC_CHECK_HEADER([uthash.h], [],
    [AC_MSG_ERROR([uthash.h is missing: install the package uthash-dev])])
AC_CHECK_HEADER([xxhash.h], [],
    [AC_MSG_ERROR([xxhash.h is missing: install the package libxxhash-dev])])
AC_CHECK_HEADER([linux/android/binder.h], [],
    [AC_MSG_ERROR([linux/android/binder.h is missing: install the package linux-libc-dev])])
BM_REFUSE_UNLESS([the headers of Linux 5.4 or later], [#include <linux/version.h>
#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 4, 0)
#error
#endif], [], [bindermesh needs the headers of Linux 5.4 or later])

PKG_CHECK_MODULES([CMOCKA], [cmocka], [have_cmocka=yes], [have_cmocka=no
    AC_MSG_WARN([cmocka is missing: make check needs the package libcmocka-dev])])
PKG_CHECK_MODULES([SYSTEMD], [libsystemd], [have_systemd=yes], [have_systemd=no
    AC_MSG_NOTICE([libsystemd is missing: the D-Bus benchmark needs the package libsystemd-dev])])
AM_CONDITIONAL([HAVE_SYSTEMD], [test "$have_systemd" = yes])
dnl Its pkg-config file names every library that gRPC itself uses, which we need not link.
AC_CHECK_HEADER([grpc/grpc_security.h], [have_grpc=yes], [have_grpc=no
    AC_MSG_NOTICE([gRPC is missing: the gRPC benchmark needs the package libgrpc-dev])])
AM_CONDITIONAL([HAVE_GRPC], [test "$have_grpc" = yes])

dnl Some examples are made by the bindermesh-aidl that is built, which must be able to run here.
AM_CONDITIONAL([NATIVE_BUILD], [test "$cross_compiling" != yes])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
AS_IF([test "$enable_werror" = yes], [WERROR=-Werror])
AC_SUBST([WERROR])

AC_ARG_ENABLE([sanitizers],
    [AS_HELP_STRING([--enable-sanitizers=LIST], [build with, for example, address,undefined])],
    [SANITIZE="-fsanitize=$enableval -fno-sanitize-recover=all -fno-omit-frame-pointer"
     SANITIZERS=$enableval])
AC_SUBST([SANITIZE])
AC_SUBST([SANITIZERS])
AM_CONDITIONAL([SANITIZED], [test -n "$SANITIZERS"])

AC_ARG_ENABLE([fuzzers],
    [AS_HELP_STRING([--enable-fuzzers], [build the libFuzzer targets (needs CC=clang)])])
AS_IF([test "$enable_fuzzers" = yes], [SANITIZE="$SANITIZE -fsanitize=fuzzer-no-link"])
AM_CONDITIONAL([FUZZERS], [test "$enable_fuzzers" = yes])

dnl The objects also hold ordinary code, so that the many test programs can link without the optimiser.
AC_ARG_ENABLE([lto], [AS_HELP_STRING([--disable-lto], [do not optimise the bridge and the libraries at link time])])
AS_IF([test "$enable_lto" != no && test -z "$SANITIZE"],
    [AC_MSG_CHECKING([for link-time optimisation with fat objects])
     saved_CFLAGS=$CFLAGS
     CFLAGS="$CFLAGS -Werror -flto=auto -ffat-lto-objects -fno-plt"
     AC_LINK_IFELSE([AC_LANG_PROGRAM([[#ifdef __clang__
#error
#endif]])], [enable_lto=yes
         LTO_CFLAGS='-flto -ffat-lto-objects -fno-plt' WITH_LTO=-flto=auto WITHOUT_LTO=-fno-lto],
         [enable_lto=no])
     CFLAGS=$saved_CFLAGS
     AC_MSG_RESULT([$enable_lto])])
AC_SUBST([LTO_CFLAGS])
AC_SUBST([WITH_LTO])
AC_SUBST([WITHOUT_LTO])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
