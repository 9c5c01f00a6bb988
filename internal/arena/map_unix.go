//go:build unix

package arena

import "golang.org/x/sys/unix"

const (
	protection = unix.PROT_READ | unix.PROT_WRITE
	anonymous  = unix.MAP_ANON | unix.MAP_PRIVATE
)

func mapMemory(size int) ([]byte, error) { return unix.Mmap(-1, 0, size, protection, anonymous) }

// unmap fails only for what mapMemory did not return.
func unmap(m []byte) { _ = unix.Munmap(m) }
