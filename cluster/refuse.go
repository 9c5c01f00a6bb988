package cluster

import (
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/hearsay-cache/hearsay/telemetry"
)

// refusal is a cause that an operator has to mend, unlike a fault of the network.
type refusal struct {
	error
	// stranger means that the address belongs to something else now.
	stranger bool
}

var errGarbage = refusal{errors.New("it does not speak Hearsay's protocol"), true}

// errMute is how a dial ends that got a connection and no preamble. That is no
// refusal in itself, because a node that is paused or stopping does the same.
var errMute = errors.New("it takes connections, but does not answer: join needs the port of a node's cluster_bind")

// refuse tells the operator why there is no link to an address.
func (c *Cluster) refuse(address string, cause error) {
	host, _, _ := net.SplitHostPort(address)
	if c.refused.allow(host+cause.Error(), time.Now()) {
		c.log(slog.LevelWarn, "refused a peer", "address", address, "cause", cause.Error())
		c.opts.Recorder.Emit(telemetry.Event{Kind: telemetry.PeerRefused, Member: address, Detail: cause.Error()})
	}
}

// explainSolitude says why a node starts alone, if that is a mistake and not for being the first.
func (c *Cluster) explainSolitude() {
	for address, t := range c.dialer.targets {
		if t.seed && t.refused != nil {
			c.log(slog.LevelError, "starting alone and empty: no address of join took this node", "address", address, "cause", t.refused.Error())
			return
		}
	}
}

// limiter lets each message through once a minute, and a bounded number in all.
// The zero value is ready. It is safe for concurrent use.
type limiter struct {
	mu    sync.Mutex
	since time.Time
	seen  map[string]bool
}

func (l *limiter) allow(message string, now time.Time) bool {
	const most = 64
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.seen == nil || now.Sub(l.since) >= time.Minute {
		l.since, l.seen = now, make(map[string]bool)
	}
	if l.seen[message] || len(l.seen) == most {
		return false
	}
	l.seen[message] = true
	return true
}
