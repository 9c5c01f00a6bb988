// Package field parses the HTTP header fields that a cache acts on.
//
// Every function takes any bytes, and reads what is malformed in the way that
// makes a cache do less. The package has no state.
package field

import (
	"iter"
	"net/http"
	"strings"
)

// Members yields the members of a comma-separated list (RFC 9110, section
// 5.6.1) that may be spread over several field lines. A comma inside a quoted
// string separates nothing.
func Members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			quoting := true
			for start, i := 0, 0; i <= len(line); i++ {
				switch {
				case i == len(line) || line[i] == ',':
					if member := trim(line[start:i]); member != "" && !yield(member) {
						return
					}
					start = i + 1
				case line[i] == '"' && quoting:
					// A quote that is never closed must not hide a later "private".
					n := closingQuote(line[i:])
					i, quoting = i+n, n > 0
				}
			}
		}
	}
}

// closingQuote returns where the quoted string at the start of s ends, or 0.
func closingQuote(s string) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return 0
}

func unquote(s string) string {
	if len(s) < 2 || s[0] != '"' || closingQuote(s) != len(s)-1 {
		return s
	}
	var b strings.Builder
	for i := 1; i < len(s)-1; i++ {
		if s[i] == '\\' {
			i++
		}
		b.WriteByte(s[i])
	}
	return b.String()
}

func trim(s string) string { return strings.Trim(s, " \t") }

// Contains reports whether a list has a member, in any letter case.
func Contains(lines []string, member string) bool {
	for m := range Members(lines) {
		if strings.EqualFold(m, member) {
			return true
		}
	}
	return false
}

// Names returns the members of a list of field names, in canonical form.
func Names(lines []string) []string {
	var names []string
	for name := range Members(lines) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	return names
}

// RemoveHopByHop deletes the fields that concern only one connection (RFC
// 9110, section 7.6.1) or one proxy (RFC 9111, section 3.1).
func RemoveHopByHop(h http.Header) {
	for _, name := range Names(h["Connection"]) {
		delete(h, name)
	}
	for _, name := range [...]string{
		"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	} {
		delete(h, name)
	}
}

// Canonical returns a copy of h in which every name is in canonical form.
func Canonical(h http.Header) http.Header {
	out := make(http.Header, len(h))
	for name, values := range h {
		name = http.CanonicalHeaderKey(name)
		out[name] = append(out[name], values...)
	}
	return out
}
