package subject

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/hearsay-cache/hearsay/bench/internal/contestant"
)

// ReadTrace calls visit with each request of a trace: a text file with one key
// a line, gzipped if its name ends in ".gz". It keeps nothing in memory.
func ReadTrace(path string, visit func(key []byte) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	var text io.Reader = f
	if strings.HasSuffix(path, ".gz") {
		if text, err = gzip.NewReader(f); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	lines, requests := bufio.NewScanner(text), 0
	for lines.Scan() {
		if len(lines.Bytes()) == 0 {
			continue
		}
		requests++
		if err := visit(lines.Bytes()); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if requests == 0 {
		return fmt.Errorf("%s has no requests", path)
	}
	return nil
}

// Trace is a trace to replay. Each key's value has a size of its own, from
// half of MeanSize to one and a half times that.
type Trace struct {
	Path     string
	MeanSize int
}

// Replay gets each key, sets it after a miss, and returns the percentage of hits.
func (s *Subject) Replay(trace Trace, percent *float64) error {
	value, buf := valueOf(2*trace.MeanSize), make([]byte, 2*trace.MeanSize)
	var requests, hits int
	err := ReadTrace(trace.Path, func(line []byte) error {
		key := contestant.Key{String: string(line), Bytes: line}
		size := trace.MeanSize/2 + int(xxhash.Sum64(line)%uint64(trace.MeanSize))
		requests++
		if hit(s.cache, key, buf[:size]) {
			hits++
		} else {
			s.cache.Set(key, value[:size])
		}
		return nil
	})
	*percent = 100 * float64(hits) / float64(max(requests, 1))
	return err
}
