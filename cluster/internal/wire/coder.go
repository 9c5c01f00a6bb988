package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

// ErrMalformed is wrapped by every error that bad input causes.
var ErrMalformed = errors.New("malformed message")

// coder encodes or decodes. Each message lists its fields once, for both
// directions, so the two cannot drift apart. After an error it does nothing.
type coder struct {
	buf      []byte // What is written, or what is left to read.
	decoding bool
	err      error
}

func (c *coder) fail(format, what string) {
	if c.err == nil {
		c.err = fmt.Errorf("%w: "+format, ErrMalformed, what)
	}
	c.buf = nil
}

// check refuses what was just decoded, if validate does.
func (c *coder) check(validate func() error) {
	if c.decoding && c.err == nil {
		if err := validate(); err != nil {
			c.fail("%s", err.Error())
		}
	}
}

func (c *coder) take(n uint64, what string) []byte {
	if n > uint64(len(c.buf)) {
		c.fail("it ends within %s", what)
		return nil
	}
	b := c.buf[:n:n]
	c.buf = c.buf[n:]
	return b
}

// id is 8 bytes, big-endian.
func (c *coder) id(v *uint64) {
	if !c.decoding {
		c.buf = binary.BigEndian.AppendUint64(c.buf, *v)
	} else if b := c.take(8, "an id"); b != nil {
		*v = binary.BigEndian.Uint64(b)
	}
}

// number is a varint of at most limit.
func number[T ~uint8 | ~int | ~int64 | ~uint64](c *coder, v *T, limit T) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.buf)
	if size <= 0 || n > uint64(limit) {
		c.fail("%s is cut short or too large", "a number")
		return
	}
	*v, c.buf = T(n), c.buf[size:]
}

// maxCount leaves room to add to a count without overflow.
const maxCount = 1 << 62

func (c *coder) count(v *uint64) { number(c, v, maxCount) }

func (c *coder) flag(v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	number(c, &n, 1)
	if c.decoding {
		*v = n == 1
	}
}

// duration is a zigzag varint of nanoseconds.
func (c *coder) duration(v *time.Duration) {
	n := uint64(*v<<1) ^ uint64(*v>>63)
	number(c, &n, 1<<64-1)
	if c.decoding {
		*v = time.Duration(n>>1) ^ -time.Duration(n&1)
	}
}

// bytes is a length and that many bytes. Decoded, they are part of the input.
func (c *coder) bytes(v *[]byte) {
	n := uint64(len(*v))
	c.count(&n)
	if c.decoding {
		*v = c.take(n, "a string")
	} else {
		c.buf = append(c.buf, *v...)
	}
}

func (c *coder) string(v *string) {
	n := uint64(len(*v))
	c.count(&n)
	if c.decoding {
		*v = string(c.take(n, "a string"))
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// list is a count of at most limit, and that many items.
func list[T any](c *coder, items *[]T, limit int, code func(*T, *coder)) {
	n := len(*items)
	number(c, &n, limit)
	for i := 0; i < n && c.err == nil; i++ {
		if c.decoding {
			// It grows with what is really there, not with what the count claims.
			*items = append(*items, *new(T))
		}
		code(&(*items)[i], c)
	}
}
