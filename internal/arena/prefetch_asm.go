//go:build amd64 || arm64

package arena

func prefetch(p, n uintptr)

func prefetchToWrite(p, n uintptr)
