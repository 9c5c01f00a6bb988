package cache

import (
	"encoding/json"
	"fmt"
)

// A Codec turns values into the bytes that L2 holds, and back. It must be safe
// for concurrent use. Decode may keep data.
type Codec[V any] interface {
	Encode(value V) ([]byte, error)
	Decode(data []byte) (V, error)
}

// A TypedOption is an option of [New] that depends on the type of the values.
type TypedOption[V any] struct{ apply func(*Cache[V]) }

// WithCodec replaces the default codec, which keeps a string or a []byte as it
// is and uses JSON for any other type.
func WithCodec[V any](codec Codec[V]) TypedOption[V] {
	return TypedOption[V]{func(c *Cache[V]) { c.codec = codec }}
}

// WithTransform runs f on each value after it is decoded and before it enters
// L1, so that work such as compiling or indexing is not repeated on hits.
// Readers get what f returns; L2 keeps the value as it was. An error counts as
// a failure to decode.
func WithTransform[V any](f func(V) (V, error)) TypedOption[V] {
	return TypedOption[V]{func(c *Cache[V]) { c.transform = f }}
}

func defaultCodec[V any]() Codec[V] {
	if codec, ok := any(rawCodec[string]{}).(Codec[V]); ok {
		return codec
	}
	if codec, ok := any(rawCodec[[]byte]{}).(Codec[V]); ok {
		return codec
	}
	return jsonCodec[V]{}
}

type rawCodec[V string | []byte] struct{}

func (rawCodec[V]) Encode(value V) ([]byte, error) { return []byte(value), nil }
func (rawCodec[V]) Decode(data []byte) (V, error)  { return V(data), nil }

type jsonCodec[V any] struct{}

func (jsonCodec[V]) Encode(value V) ([]byte, error) { return json.Marshal(&value) }

func (jsonCodec[V]) Decode(data []byte) (V, error) {
	var value V
	err := json.Unmarshal(data, &value)
	return value, err
}

func (c *Cache[V]) encode(value V) (data []byte, err error) {
	defer catch(&err)
	if data, err = c.codec.Encode(value); err != nil {
		return nil, fmt.Errorf("hearsay: cache %q: encode: %w", c.name, err)
	}
	return data, nil
}

// decode turns stored bytes into what readers get.
func (c *Cache[V]) decode(data []byte) (value V, err error) {
	defer catch(&err)
	if value, err = c.codec.Decode(data); err != nil {
		return value, fmt.Errorf("hearsay: cache %q: decode: %w", c.name, err)
	}
	return c.transformed(value)
}

func (c *Cache[V]) transformed(value V) (_ V, err error) {
	if c.transform == nil {
		return value, nil
	}
	defer catch(&err)
	if value, err = c.transform(value); err != nil {
		return value, fmt.Errorf("hearsay: cache %q: transform: %w", c.name, err)
	}
	return value, nil
}
