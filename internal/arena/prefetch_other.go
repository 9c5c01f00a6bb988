//go:build !amd64 && !arm64

package arena

func prefetch(_, _ uintptr) {}

func prefetchToWrite(_, _ uintptr) {}
