package cluster

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/hearsay-cache/hearsay/cluster/internal/port"
	"github.com/hearsay-cache/hearsay/cluster/internal/secret"
	"github.com/hearsay-cache/hearsay/cluster/internal/wire"
)

// connect dials an address, and returns who is there. It starts a link unless
// that is this node, or one that has a link already.
func (c *Cluster) connect(address string) (node uint64, err error) {
	raw, err := c.port.DialAddressTimeout(memberlist.Address{Addr: address}, port.Timeout)
	if err != nil {
		return 0, err
	}
	kept := false
	defer func() {
		if !kept {
			_ = raw.Close()
		}
	}()
	_ = raw.SetDeadline(time.Now().Add(port.Timeout))
	conn, err := c.secure(raw, true)
	if err != nil {
		return 0, err
	}
	// The other end speaks first, so a needless link is dropped before it displaces one there.
	hello, err := c.readHello(conn)
	if err != nil {
		return 0, err
	}
	c.mu.Lock()
	c.supersede(hello.ID, hello.Address, time.Now())
	needless := hello.ID == c.self.ID || c.linked(hello.ID)
	c.mu.Unlock()
	if needless {
		return hello.ID, nil
	}
	if err := c.writeHello(conn); err != nil {
		return 0, err
	}
	kept = c.link(raw, conn, hello, true)
	return hello.ID, nil
}

// accept answers a connection that has begun like a link.
func (c *Cluster) accept(raw net.Conn) {
	select {
	case <-c.up:
	case <-c.ctx.Done():
		_ = raw.Close()
		return
	}
	c.mu.Lock()
	parted := c.parted
	c.mu.Unlock()
	if parted {
		_ = raw.Close()
		return
	}
	conn, err := c.secure(raw, false)
	if err == nil {
		err = c.writeHello(conn)
	}
	var hello *wire.Hello
	if err == nil {
		hello, err = c.readHello(conn)
	}
	if err == nil && hello.ID != c.self.ID && c.link(raw, conn, hello, false) {
		return
	}
	if cause := (refusal{}); errors.As(err, &cause) {
		c.refuse(raw.RemoteAddr().String(), cause)
	}
	_ = raw.Close()
}

// secure exchanges preambles, and then starts TLS if there is a secret.
func (c *Cluster) secure(raw net.Conn, dialed bool) (net.Conn, error) {
	ours := wire.Preamble{Oldest: wire.Version, Newest: wire.Version, Secret: c.keys != nil, Cluster: c.self.Cluster}
	if dialed {
		if _, err := raw.Write(ours.Append(nil)); err != nil {
			return nil, err
		}
	}
	theirs, err := wire.ReadPreamble(raw)
	if errors.Is(err, wire.ErrMalformed) {
		return nil, errGarbage
	} else if err != nil {
		return nil, fmt.Errorf("%w (%w)", errMute, err)
	}
	if !dialed {
		if _, err := raw.Write(ours.Append(nil)); err != nil {
			return nil, err
		}
	}
	if err := agree(ours, theirs); err != nil || c.keys == nil {
		return raw, err
	}
	conn := tls.Server(raw, c.keys.TLS)
	if dialed {
		conn = tls.Client(raw, c.keys.TLS)
	}
	return conn, explain(conn.HandshakeContext(c.ctx))
}

// agree says why two nodes do not belong together, if they do not.
func agree(ours, theirs wire.Preamble) error {
	switch {
	case theirs.Cluster != ours.Cluster:
		return refusal{fmt.Errorf("its cluster_name is %q, and this node's is %q", theirs.Cluster, ours.Cluster), true}
	case theirs.Oldest > ours.Newest || theirs.Newest < ours.Oldest:
		return refusal{error: fmt.Errorf("it speaks versions %d to %d of the link protocol, and this node %d to %d",
			theirs.Oldest, theirs.Newest, ours.Oldest, ours.Newest)}
	case ours.Secret && !theirs.Secret:
		return refusal{error: errors.New("it has no cluster_secret, and this node has one")}
	case theirs.Secret && !ours.Secret:
		return refusal{error: errors.New("it has a cluster_secret, and this node has none")}
	}
	return nil
}

// explain turns the errors of a handshake that are no fault of the network into refusals.
func explain(err error) error {
	var (
		op     *net.OpError
		record tls.RecordHeaderError
	)
	switch {
	case errors.Is(err, secret.ErrUnknown):
		return refusal{error: errors.New("its cluster_secret is not one that this node accepts")}
	case errors.As(err, &op) && op.Op == "remote error":
		return refusal{error: errors.New("it does not accept this node's cluster_secret")}
	case errors.Is(err, wire.ErrMalformed), errors.As(err, &record):
		return errGarbage
	}
	return err
}

func (c *Cluster) writeHello(conn net.Conn) error {
	_, err := conn.Write((&wire.Frame{Hello: &c.self}).Append(nil))
	return err
}

func (c *Cluster) readHello(conn net.Conn) (*wire.Hello, error) {
	var frame wire.Frame
	body, err := wire.Read(conn, nil, wire.MaxHello)
	if err == nil {
		err = frame.Decode(body)
	}
	switch {
	case err != nil:
		return nil, explain(err)
	case frame.Hello == nil:
		return nil, errGarbage
	}
	// The name in the preamble was not authenticated.
	return frame.Hello, agree(wire.Preamble{Cluster: c.self.Cluster}, wire.Preamble{Cluster: frame.Hello.Cluster})
}
