package arena

import "golang.org/x/sys/unix"

// All these calls are advice: a kernel that lacks one leaves the memory usable.

func discard(b []byte) { _ = unix.Madvise(b, unix.MADV_DONTNEED) }

func allowHugePages(b []byte, allow bool) {
	advice := unix.MADV_NOHUGEPAGE
	if allow {
		advice = unix.MADV_HUGEPAGE
	}
	_ = unix.Madvise(b, advice)
}

func populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }

// splitHugePage relies on MADV_COLD splitting a huge page that it covers in part.
func splitHugePage(b []byte) { _ = unix.Madvise(b, unix.MADV_COLD) }
