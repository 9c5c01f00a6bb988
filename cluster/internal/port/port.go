// Package port shares memberlist's port between its own connections and the
// links, by the first byte of each. It also keeps track of every connection, so
// that shutting down ends them: memberlist waits for none of its own.
package port

import (
	"errors"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

const (
	// labelled starts each of memberlist's connections when it has a label, which here it always has.
	labelled = 244
	// Timeout bounds the time from accepting a connection to the end of its handshake.
	Timeout = 3 * time.Second
	// maxStrangers bounds the connections that have not shown yet what they are.
	maxStrangers = 512
)

// Listen opens TCP and UDP on an address.
func Listen(addr netip.AddrPort, logger *log.Logger) (transport *memberlist.NetTransport, err error) {
	// A free TCP port may be taken for UDP.
	for range 20 {
		transport, err = memberlist.NewNetTransport(&memberlist.NetTransportConfig{
			BindAddrs: []string{addr.Addr().String()}, BindPort: int(addr.Port()), Logger: logger,
		})
		if err == nil || addr.Port() != 0 {
			break
		}
	}
	return transport, err
}

// Port is a transport for memberlist. It is safe for concurrent use.
type Port struct {
	memberlist.NodeAwareTransport
	streams  chan net.Conn
	closing  chan struct{}
	stopped  chan struct{} // The inner transport delivers nothing more.
	shutdown func() error
	wg       sync.WaitGroup

	mu    sync.Mutex
	conns map[*conn]struct{} // nil once closing.
}

// New takes over a transport. It calls link with each link's connection, under
// a deadline, and stranger with each that is neither a link nor memberlist's.
func New(inner memberlist.NodeAwareTransport, link func(net.Conn), stranger func(net.Addr)) *Port {
	p := &Port{
		NodeAwareTransport: inner, streams: make(chan net.Conn), conns: make(map[*conn]struct{}),
		closing: make(chan struct{}), stopped: make(chan struct{}),
	}
	p.shutdown = sync.OnceValue(p.stop)
	turns := make(chan struct{}, maxStrangers)
	p.wg.Go(func() {
		for {
			select {
			case raw := <-inner.StreamCh():
				select {
				case turns <- struct{}{}:
					p.wg.Go(func() {
						p.route(raw, link, stranger)
						<-turns
					})
				default:
					_ = raw.Close()
				}
			case <-p.stopped:
				return
			}
		}
	})
	return p
}

func (p *Port) route(raw net.Conn, link func(net.Conn), stranger func(net.Addr)) {
	c, err := p.track(raw, nil)
	if err != nil {
		return
	}
	first := make([]byte, 1)
	_ = c.SetDeadline(time.Now().Add(Timeout))
	if _, err := io.ReadFull(raw, first); err != nil {
		_ = c.Close() // A health check, most likely.
		return
	}
	c.unread = first
	switch first[0] {
	case wire.Magic[0]:
		link(c)
	case labelled:
		select {
		case p.streams <- c:
		case <-p.closing:
		}
	default:
		stranger(c.RemoteAddr())
		_ = c.Close()
	}
}

// StreamCh delivers memberlist's connections.
func (p *Port) StreamCh() <-chan net.Conn { return p.streams }

// DialAddressTimeout opens a connection that Shutdown closes.
func (p *Port) DialAddressTimeout(addr memberlist.Address, timeout time.Duration) (net.Conn, error) {
	// memberlist would wait for much longer than anything takes to stop.
	c, err := p.track(p.NodeAwareTransport.DialAddressTimeout(addr, min(timeout, 1500*time.Millisecond)))
	if err != nil {
		return nil, err
	}
	return c, nil
}

// Shutdown closes the port and every connection. Further calls do nothing.
func (p *Port) Shutdown() error { return p.shutdown() }

func (p *Port) stop() error {
	p.mu.Lock()
	conns := p.conns
	p.conns = nil
	p.mu.Unlock()
	close(p.closing)
	for c := range conns {
		_ = c.Conn.Close()
	}
	// The inner transport stops only when what it is delivering has been taken.
	p.wg.Go(func() {
		for {
			select {
			case <-p.PacketCh():
			case <-p.stopped:
				return
			}
		}
	})
	err := p.NodeAwareTransport.Shutdown()
	close(p.stopped)
	p.wg.Wait()
	return err
}

type conn struct {
	net.Conn
	port   *Port
	unread []byte
}

func (p *Port) track(raw net.Conn, err error) (*conn, error) {
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil {
		return nil, errors.Join(os.ErrClosed, raw.Close())
	}
	c := &conn{Conn: raw, port: p}
	p.conns[c] = struct{}{}
	return c, nil
}

func (c *conn) Read(b []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(b)
	}
	n := copy(b, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *conn) Close() error {
	c.port.mu.Lock()
	delete(c.port.conns, c)
	c.port.mu.Unlock()
	return c.Conn.Close()
}
