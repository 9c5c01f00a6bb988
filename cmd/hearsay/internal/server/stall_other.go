//go:build !linux

package server

import "syscall"

func dropStalled(_, _ string, _ syscall.RawConn) error { return nil }
