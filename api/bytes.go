package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"unicode/utf8"
)

// Bytes is how the API carries a cache name, key or tag in JSON, whose strings
// cannot hold every sequence of bytes: as a string if it is UTF-8, and
// otherwise as {"base64": "..."}.
type Bytes string

type encodedBytes struct {
	Base64 []byte `json:"base64"`
}

// MarshalJSON implements json.Marshaler.
func (b Bytes) MarshalJSON() ([]byte, error) {
	if utf8.ValidString(string(b)) {
		return json.Marshal(string(b))
	}
	return json.Marshal(encodedBytes{[]byte(b)})
}

// UnmarshalJSON implements json.Unmarshaler. It refuses the strings that
// package json would mend with U+FFFD, as the mended key is another key.
func (b *Bytes) UnmarshalJSON(data []byte) error {
	var encoded encodedBytes
	if json.Unmarshal(data, &encoded) == nil && encoded.Base64 != nil {
		*b = Bytes(encoded.Base64)
		return nil
	}
	var text string
	if !bytes.HasPrefix(data, []byte(`"`)) || json.Unmarshal(data, &text) != nil {
		return errors.New(`expected a string, or {"base64": "..."}, and found ` + excerpt(string(data)))
	}
	if marks := strings.Count(text, "\ufffd"); marks > 0 {
		written := strings.ReplaceAll(string(data), `\\`, " ")
		if marks > strings.Count(written, "\ufffd")+strings.Count(strings.ToLower(written), `\ufffd`) {
			return errors.New(`a string is not valid UTF-8; send such bytes as {"base64": "..."}`)
		}
	}
	*b = Bytes(text)
	return nil
}

func convert[To, From ~string](from []From) []To {
	to := make([]To, len(from))
	for i, s := range from {
		to[i] = To(s)
	}
	return to
}
