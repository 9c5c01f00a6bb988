//go:build !linux

package arena

func allowHugePages([]byte, bool) {}

func populate([]byte) {}

func splitHugePage([]byte) {}
