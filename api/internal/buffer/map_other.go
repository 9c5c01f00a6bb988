//go:build !unix

package buffer

// mapMemory returns nil: here, buffers of every size are on the Go heap.
func mapMemory(int) []byte { return nil }

func unmapMemory([]byte) {}
