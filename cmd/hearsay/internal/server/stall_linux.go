package server

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// dropStalled has the kernel end a connection whose client takes no data for a
// minute, so that it cannot hold a response's buffer for ever. A WriteTimeout
// would also cut the long downloads that are going well. Accepted sockets inherit it.
func dropStalled(_, _ string, conn syscall.RawConn) error {
	const milliseconds = 60_000
	var err error
	controlErr := conn.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, milliseconds)
	})
	return errors.Join(controlErr, err)
}
