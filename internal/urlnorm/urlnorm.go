// Package urlnorm gives an absolute HTTP URL the one spelling by which it is
// invalidated.
//
// The result names objects to drop and never chooses what to serve. Dropping
// too much is safe, so it also unites spellings that an origin may in theory
// tell apart, such as two orders of the same query parameters.
//
// The package has no state.
package urlnorm

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// Normalize returns the one spelling of an absolute http or https URL:
//
//   - scheme and host in lower case, the host in ASCII and without a final dot;
//   - no user information, default port, empty query or fragment;
//   - a path that starts with a slash and has no dot segments;
//   - query parameters in order of their names, with %20 for each +;
//   - percent-encoding in upper case, and only where it is needed. A delimiter
//     and its encoded form, such as / and %2F in a path, stay distinct.
//
// Normalizing the result again changes nothing.
func Normalize(rawURL string) (string, error) {
	scheme, rest, ok := strings.Cut(rawURL, "://")
	scheme = strings.ToLower(scheme)
	if !ok || scheme != "http" && scheme != "https" {
		return "", fmt.Errorf("URL %.100q is not absolute: it must start with http:// or https://", rawURL)
	}
	rest, _, _ = strings.Cut(rest, "#")
	rest, query, _ := strings.Cut(rest, "?")
	authority, path, _ := strings.Cut(rest, "/")
	authority, err := normalizeAuthority(scheme, authority)
	if err != nil {
		return "", fmt.Errorf("URL %.100q %w", rawURL, err)
	}
	path = removeDotSegments(recode(path, "/;", "&=+"))
	if query == "" {
		return scheme + "://" + authority + "/" + path, nil
	}
	query = strings.ReplaceAll(query, "+", " ") // Encoders disagree on how to write a space.
	return scheme + "://" + authority + "/" + path + "?" + SortQuery(recode(query, "&=;", "/?")), nil
}

// SortQuery orders the parameters of a raw query by name. Those of one name
// keep their order, which is that of a list.
func SortQuery(query string) string {
	if !strings.Contains(query, "&") {
		return query
	}
	params := strings.Split(query, "&")
	slices.SortStableFunc(params, func(a, b string) int {
		a, _, _ = strings.Cut(a, "=")
		b, _, _ = strings.Cut(b, "=")
		return strings.Compare(a, b)
	})
	return strings.Join(params, "&")
}

func normalizeAuthority(scheme, authority string) (string, error) {
	host, port := authority[strings.LastIndexByte(authority, '@')+1:], ""
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		host, port = host[:i], host[i+1:]
	}
	host, err := normalizeHost(host)
	if err != nil || port == "" {
		return host, err
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", errors.New("has a port that is not a number up to 65535")
	}
	if scheme == "http" && number == 80 || scheme == "https" && number == 443 {
		return host, nil
	}
	return host + ":" + strconv.FormatUint(number, 10), nil
}

func normalizeHost(host string) (string, error) {
	if literal, ok := strings.CutPrefix(host, "["); ok {
		literal, closed := strings.CutSuffix(literal, "]")
		addr, err := netip.ParseAddr(literal)
		if !closed || err != nil || !addr.Is6() {
			return "", errors.New("has a malformed IPv6 address")
		}
		return "[" + addr.WithZone("").String() + "]", nil
	}
	if strings.ContainsFunc(host, func(r rune) bool { return r >= utf8.RuneSelf }) {
		var err error
		if host, err = idna.Lookup.ToASCII(host); err != nil {
			return "", fmt.Errorf("has a malformed host: %w", err)
		}
	}
	host = strings.TrimRight(strings.ToLower(host), ".")
	if host == "" {
		return "", errors.New("has no host")
	}
	for i := range len(host) {
		if !unreserved(host[i]) {
			return "", fmt.Errorf("has %q in its host", host[i])
		}
	}
	return host, nil
}

// recode rewrites the percent-encoding of a path or query. Delimiters stay as
// they were written. Plain bytes, like those that delimit nothing anywhere, are
// decoded. All others are encoded.
func recode(s, delimiters, plain string) string {
	const hex = "0123456789ABCDEF"
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c, encoded := s[i], false
		if c == '%' && i+2 < len(s) {
			if b, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, encoded = byte(b), true
				i += 2
			}
		}
		switch {
		case unreserved(c), strings.IndexByte("!$'()*,:@", c) >= 0, strings.IndexByte(plain, c) >= 0,
			!encoded && strings.IndexByte(delimiters, c) >= 0:
			out = append(out, c)
		default:
			out = append(out, '%', hex[c>>4], hex[c&15])
		}
	}
	return string(out)
}

func unreserved(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
}

// removeDotSegments applies RFC 3986, section 5.2.4, to a path without its first slash.
func removeDotSegments(path string) string {
	if !strings.HasPrefix(path, ".") && !strings.Contains(path, "/.") {
		return path
	}
	segments := strings.Split(path, "/")
	var kept []string
	for i, segment := range segments {
		if segment != "." && segment != ".." {
			kept = append(kept, segment)
			continue
		}
		if segment == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
		if i == len(segments)-1 {
			kept = append(kept, "")
		}
	}
	return strings.Join(kept, "/")
}
