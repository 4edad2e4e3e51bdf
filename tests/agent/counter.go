// A binder client and service in Go, on raw system calls and nothing of bindermesh.
//
//	counter serve NAME         answers calls, which each caller must number without gap or repeat
//	counter call NAME COUNT    makes so many from each of several threads
//
// Both keep the runtime's preemption signal coming at every thread that is in the driver.
package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"
)

const (
	writeRead = 0xc0306201

	bcTransaction = 0x40406300
	bcReply       = 0x40406301
	bcFreeBuffer  = 0x40086303
	bcAcquire     = 0x40046305
	bcEnterLooper = 0x630c

	brTransaction = 0x80407202
	brReply       = 0x80407203
	brDeadReply   = 0x7205
	brComplete    = 0x7206
	brFailedReply = 0x7211

	typeBinder = 0x73622a85
	oneway     = 1

	checkService = 2
	addService   = 3

	codeCount = 1 // caller, number -> the number, and the caller's uid
	codeTally = 2 // the same, oneway
	codeTotal = 3 // caller -> how many of its oneway calls have come

	threads = 4
)

var (
	order   = binary.LittleEndian
	device  int
	signals atomic.Uint64
)

type transaction struct {
	target, cookie        uint64
	code, flags, pid, uid uint32
	dataSize, offsetsSize uint64
	data, offsets         uintptr
}

type exchange struct {
	writeSize, writeConsumed uint64
	writeBuffer              unsafe.Pointer
	readSize, readConsumed   uint64
	readBuffer               unsafe.Pointer
}

// One thread's side of the conversation. What the driver is pointed at stays in `held`.
type thread struct {
	output, input []byte
	buffer        [256]byte
	held          []any
}

func check(ok bool, why ...any) {
	if !ok {
		fmt.Fprintln(os.Stderr, why...)
		os.Exit(1)
	}
}

func newThread() *thread {
	runtime.LockOSThread()
	go func(tid int) {
		for syscall.Tgkill(os.Getpid(), tid, syscall.SIGURG) == nil {
			time.Sleep(time.Duration(signals.Add(1)*37%500) * time.Microsecond)
		}
	}(syscall.Gettid())
	return new(thread)
}

func words(values ...uint32) (bytes []byte) {
	for _, value := range values {
		bytes = order.AppendUint32(bytes, value)
	}
	return bytes
}

func string16(text string) []byte {
	bytes := words(uint32(len(text)))
	for _, unit := range text + "\x00" {
		bytes = order.AppendUint16(bytes, uint16(unit))
	}
	return append(bytes, make([]byte, len(bytes)%4)...)
}

func (t *thread) send(command, handle, code, flags uint32, data []byte, offsets ...uint64) {
	header := transaction{target: uint64(handle), code: code, flags: flags,
		dataSize: uint64(len(data)), data: uintptr(unsafe.Pointer(&data[0]))}
	if len(offsets) > 0 {
		header.offsetsSize, header.offsets = 8, uintptr(unsafe.Pointer(&offsets[0]))
	}
	t.held = append(t.held, data, offsets)
	t.output = append(append(t.output, words(command)...), (*[64]byte)(unsafe.Pointer(&header))[:]...)
}

// The next return. For a call or a reply, also its header and a copy of its data.
func (t *thread) next() (uint32, transaction, []byte) {
	for len(t.input) == 0 {
		both := exchange{writeSize: uint64(len(t.output)), readSize: uint64(len(t.buffer)),
			readBuffer: unsafe.Pointer(&t.buffer)}
		if len(t.output) > 0 {
			both.writeBuffer = unsafe.Pointer(&t.output[0])
		}
		failure := syscall.EINTR
		for failure == syscall.EINTR {
			_, _, failure = syscall.Syscall(syscall.SYS_IOCTL, uintptr(device), writeRead,
				uintptr(unsafe.Pointer(&both)))
		}
		check(failure == 0 && both.writeConsumed == both.writeSize, "ioctl:", failure)
		t.output, t.held, t.input = nil, nil, t.buffer[:both.readConsumed]
	}
	command := order.Uint32(t.input)
	argument := t.input[4 : 4+command>>16&0x3fff]
	t.input = t.input[4+len(argument):]
	check(command != brDeadReply && command != brFailedReply, "a call failed:", command)
	var header transaction
	if command != brTransaction && command != brReply {
		return command, header, nil
	}
	copy((*[64]byte)(unsafe.Pointer(&header))[:], argument)
	data := append([]byte{}, unsafe.Slice((*byte)(unsafe.Pointer(header.data)), header.dataSize)...)
	if header.offsetsSize > 0 {
		t.output = append(t.output, words(bcAcquire, order.Uint32(data[8:]))...)
	}
	t.output = order.AppendUint64(append(t.output, words(bcFreeBuffer)...), uint64(header.data))
	return command, header, data
}

func (t *thread) call(handle, code, flags uint32, data []byte, offsets ...uint64) []byte {
	t.send(bcTransaction, handle, code, flags, data, offsets...)
	for {
		command, _, reply := t.next()
		if command == brReply || (command == brComplete && flags == oneway) {
			return reply
		}
	}
}

func managerRequest(name string) []byte {
	return append(append(words(0), string16("android.os.IServiceManager")...), string16(name)...)
}

func serve(name string) {
	var lock sync.Mutex
	expected := map[[2]uint32]uint32{}
	loop := func(t *thread) {
		for t.output = append(t.output, words(bcEnterLooper)...); ; {
			command, header, data := t.next()
			if command != brTransaction {
				continue
			}
			answer := uint32(0)
			lock.Lock()
			if header.code == codeTotal {
				answer = expected[[2]uint32{order.Uint32(data), codeTally}]
			} else if header.code == codeCount || header.code == codeTally {
				key := [2]uint32{order.Uint32(data), header.code}
				answer = order.Uint32(data[4:])
				check(answer == expected[key], "call", answer, "came in place of", expected[key])
				expected[key]++
			}
			lock.Unlock()
			if header.flags&oneway == 0 {
				t.send(bcReply, 0, 0, 0, words(answer, header.uid))
			}
		}
	}
	t, request := newThread(), managerRequest(name)
	t.call(0, addService, 0, append(request, words(typeBinder, 0x7f, 1, 0, 1, 0, 0, 8)...),
		uint64(len(request)))
	fmt.Println("serving")
	go func() { loop(newThread()) }()
	loop(t)
}

func call(name string, count uint32) {
	var done sync.WaitGroup
	var uid atomic.Uint32
	for i := 0; i < threads; i++ {
		done.Add(1)
		go func(caller uint32) {
			t := newThread()
			found := t.call(0, checkService, 0, managerRequest(name))
			check(len(found) >= 24, name, "is not there")
			handle := order.Uint32(found[8:])
			for number := uint32(0); number < count; number++ {
				t.call(handle, codeTally, oneway, words(caller, number))
				reply := t.call(handle, codeCount, 0, words(caller, number))
				check(order.Uint32(reply) == number, "the reply to", number, "is", reply)
				uid.Store(order.Uint32(reply[4:]))
				if number%100 == 0 {
					runtime.GC()
				}
			}
			for order.Uint32(t.call(handle, codeTotal, 0, words(caller))) != count {
				time.Sleep(time.Millisecond)
			}
			done.Done()
		}(uint32(os.Getpid()*threads + i))
	}
	done.Wait()
	fmt.Println(2*threads*count, "calls as uid", uid.Load(), "under", signals.Load(), "signals")
}

func main() {
	var failure error
	device, failure = syscall.Open("/dev/binder", syscall.O_RDWR|syscall.O_CLOEXEC, 0)
	check(failure == nil, "/dev/binder:", failure)
	_, failure = syscall.Mmap(device, 0, 1<<20, syscall.PROT_READ, syscall.MAP_PRIVATE)
	check(failure == nil, "mmap:", failure)
	if os.Args[1] == "serve" {
		serve(os.Args[2])
	}
	count, failure := strconv.Atoi(os.Args[3])
	check(failure == nil, failure)
	call(os.Args[2], uint32(count))
}
