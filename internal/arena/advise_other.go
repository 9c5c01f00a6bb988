//go:build !linux

package arena

func allowHugePages([]byte, bool) {}

func splitHugePage([]byte) {}
