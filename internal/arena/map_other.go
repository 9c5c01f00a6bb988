//go:build !unix

package arena

// Without anonymous mappings, regions are plain slices. The collector does not
// scan them, but freed pages are only reused and never given back.

func mapMemory(size int) ([]byte, error) { return make([]byte, size), nil }

func unmap([]byte) {}

func discard([]byte) {}
