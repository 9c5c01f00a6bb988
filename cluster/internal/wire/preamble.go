package wire

import (
	"fmt"
	"io"
)

// Magic starts a link. Its first byte tells a link from memberlist's own connections.
const Magic = "HSAY"

// Version is the version of the protocol, the only one that this release speaks.
const Version = 1

// Preamble is what both sides send in the clear before anything else, so that
// each can name the cause when they do not belong together.
type Preamble struct {
	// Oldest and Newest are the versions that the sender speaks. The link uses
	// the newest that both do.
	Oldest, Newest uint8
	Secret         bool // TLS follows.
	Cluster        string
}

// Append appends the preamble.
func (p Preamble) Append(dst []byte) []byte {
	var flags byte
	if p.Secret {
		flags = 1
	}
	return append(append(append(dst, Magic...), p.Oldest, p.Newest, flags, byte(len(p.Cluster))), p.Cluster...)
}

// ReadPreamble reads a preamble, and not a byte more.
func ReadPreamble(r io.Reader) (Preamble, error) {
	var head [len(Magic) + 4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return Preamble{}, err
	}
	if string(head[:len(Magic)]) != Magic {
		return Preamble{}, fmt.Errorf("%w: it does not speak Hearsay's protocol", ErrMalformed)
	}
	fields := head[len(Magic):]
	name := make([]byte, fields[3])
	_, err := io.ReadFull(r, name)
	return Preamble{Oldest: fields[0], Newest: fields[1], Secret: fields[2]&1 != 0, Cluster: string(name)}, err
}
