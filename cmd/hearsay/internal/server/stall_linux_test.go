package server

import (
	"errors"
	"log/slog"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The option is set once, on the listener. What counts is that connections have it.
func TestAcceptedConnectionsDropStalledClients(t *testing.T) {
	s := &server{logger: slog.New(slog.DiscardHandler)}
	if err := s.listen("api", "127.0.0.1:0"); err != nil {
		t.Fatal(err)
	}
	defer s.closePorts()
	listener := s.ports[0].listener
	client, err := net.DialTimeout("tcp", listener.Addr().String(), 30*time.Second)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	accepted, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer accepted.Close()
	socket, err := accepted.(*net.TCPConn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	var milliseconds int
	controlErr := socket.Control(func(fd uintptr) {
		milliseconds, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT)
	})
	if got := time.Duration(milliseconds) * time.Millisecond; got != time.Minute {
		t.Errorf("the timeout is %v (%v), want a minute", got, errors.Join(controlErr, err))
	}
}
