package field

import "strings"

// Weak reports whether an entity tag is weak.
func Weak(etag string) bool { return strings.HasPrefix(etag, "W/") }

// SameETag is the weak comparison of RFC 9110, section 8.8.3.2.
func SameETag(a, b string) bool {
	return a != "" && strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

// ListsETag reports whether an If-None-Match field covers a representation
// with this entity tag, which may be empty. Unlike a quoted string, an entity
// tag has no escapes.
func ListsETag(lines []string, etag string) bool {
	for _, rest := range lines {
		for {
			if rest = strings.TrimLeft(rest, " \t,"); rest == "" {
				break
			}
			end := strings.IndexByte(rest, ',')
			if opaque, ok := strings.CutPrefix(strings.TrimPrefix(rest, "W/"), `"`); ok {
				if end = strings.IndexByte(opaque, '"'); end >= 0 {
					end += len(rest) - len(opaque) + 1
				}
			}
			if end < 0 {
				end = len(rest)
			}
			if member := trim(rest[:end]); member == "*" || SameETag(etag, member) {
				return true
			}
			rest = rest[end:]
		}
	}
	return false
}
