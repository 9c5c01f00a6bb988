//go:build unix

package buffer

import "golang.org/x/sys/unix"

// mapMemory returns size bytes outside the Go heap, or nil.
func mapMemory(size int) []byte {
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil
	}
	return mapping
}

func unmapMemory(mapping []byte) {
	_ = unix.Munmap(mapping) // It fails only for a slice that mapMemory did not return.
}
