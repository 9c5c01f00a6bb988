//go:build unix && !linux

package arena

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// discard maps fresh pages over b, because MADV_DONTNEED frees nothing on these systems.
func discard(b []byte) {
	_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(&b[0]), uintptr(len(b)), protection, anonymous|unix.MAP_FIXED)
}
