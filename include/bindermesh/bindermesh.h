/*
 * libbindermesh: binder IPC for C and C++, on the kernel's driver or on bindermesh's own.
 * Build with `pkg-config --cflags --libs bindermesh`, and include this file.
 */
#pragma once

#include <bindermesh/aidl.h>
#include <bindermesh/connection.h>
#include <bindermesh/deadline.h>
#include <bindermesh/manager.h>
#include <bindermesh/object.h>
#include <bindermesh/parcel.h>
