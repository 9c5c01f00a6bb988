// Package testbed runs real Hearsay processes, and the other servers that the
// integration tests and the benchmarks need.
//
// Whoever starts a process stops it. On Linux it also dies with its parent.
// Every type is safe for concurrent use.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	stopTimeout = 20 * time.Second
	maxLogSize  = 1 << 20
)

// Log keeps the last megabyte or so of what is written to it. The zero value is empty.
type Log struct {
	mu   sync.Mutex
	text []byte
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.text) > maxLogSize {
		l.text = append(l.text[:0], l.text[len(l.text)-maxLogSize/2:]...)
	}
	l.text = append(l.text, p...)
	return len(p), nil
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return string(l.text)
}

// Process is a running program.
type Process struct {
	// Log has its standard error, and its standard output unless that was redirected.
	Log Log

	cmd    *exec.Cmd
	exited chan struct{}
	err    error // Set before exited is closed.
}

// Start starts cmd.
func Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stderr = &p.Log
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Log
	}
	cmd.WaitDelay = time.Second
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Kill ends the process at once, and waits for that. It may have ended already.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// Stop sends SIGTERM, and returns an error unless the process then exits with status 0.
func (p *Process) Stop() error {
	defer p.Kill()
	if err := p.Signal(syscall.SIGTERM); err != nil {
		return p.Explain(err)
	}
	select {
	case <-p.exited:
		return p.Explain(p.err)
	case <-time.After(stopTimeout):
		return p.Explain(fmt.Errorf("still running %s after SIGTERM", stopTimeout))
	}
}

// Explain adds the program's name and the end of its log to an error, unless that is nil.
func (p *Process) Explain(err error) error {
	if err == nil {
		return nil
	}
	log := p.Log.String()
	return fmt.Errorf("%s: %w\n%s", p.cmd.Args[0], err, log[max(0, len(log)-4096):])
}

// await is Poll, but gives up as soon as the process exits.
func (p *Process) await(ctx context.Context, timeout time.Duration, check func() error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	return p.Explain(Poll(ctx, timeout, func() error {
		select {
		case <-p.exited:
			cancel(fmt.Errorf("it ended with %s", p.cmd.ProcessState))
		default:
		}
		return check()
	}))
}

// AwaitPort waits until the process accepts connections at addr.
func (p *Process) AwaitPort(ctx context.Context, addr string) error {
	return p.await(ctx, 30*time.Second, func() error {
		conn, err := net.DialTimeout("tcp", addr, time.Second)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// Poll calls check until it returns nil, or else returns its last error.
func Poll(ctx context.Context, timeout time.Duration, check func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("still after %s", timeout))
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), err)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

var (
	firstPort  = rand.Uint32N(1 << 16)
	portsTried atomic.Uint32
)

// FreeAddr returns a loopback address whose TCP and UDP ports are free, for a
// server whose address must be known before it starts. The port is below those
// that systems hand out for port 0, so no other socket takes it meanwhile.
func FreeAddr() (string, error) {
	const lowest, count = 10000, 20000
	for range 100 {
		port := lowest + (firstPort+portsTried.Add(1))%count
		addr := net.JoinHostPort("127.0.0.1", strconv.Itoa(int(port)))
		tcp, err := net.Listen("tcp", addr)
		if err != nil {
			continue
		}
		udp, err := net.ListenPacket("udp", addr)
		_ = tcp.Close()
		if err == nil {
			return addr, udp.Close()
		}
	}
	return "", errors.New("found no free port on loopback")
}
