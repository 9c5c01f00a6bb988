//go:build unix

package demo

import (
	"os/signal"
	"syscall"
)

// keepRunningInBackground makes a read of the terminal fail in `hearsay demo &`,
// where it would otherwise suspend the demo and its nodes.
func keepRunningInBackground() { signal.Ignore(syscall.SIGTTIN) }
