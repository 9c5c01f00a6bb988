package api_test

import (
	"bufio"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/hearsay-cache/hearsay/api"
)

func (f *fixture) follow(query string) *bufio.Scanner {
	f.t.Helper()
	response, err := f.server.Client().Get(f.url + "/v1/events?" + query)
	if err != nil || response.StatusCode != http.StatusOK {
		f.t.Fatalf("got %v, %v", response, err)
	}
	f.t.Cleanup(func() { response.Body.Close() })
	return bufio.NewScanner(response.Body)
}

func TestEventStream(t *testing.T) {
	f := start(t, api.Options{})
	f.want(400, "member_joined", "GET", "/v1/events?kind=joined", "")
	lines := f.follow("kind=object_deleted")
	f.want(204, "", "PUT", "/v1/caches/c/keys/%FF", "v")
	f.want(204, "", "DELETE", "/v1/caches/c/keys/%FF", "")
	if !lines.Scan() || !strings.Contains(lines.Text(), `"kind":"object_deleted","reason":"key_invalidation","cache":"c","key":{"base64":"/w=="}`) {
		t.Errorf("got %q, %v", lines.Text(), lines.Err())
	}
	f.handler.Drain()
	if lines.Scan() || lines.Err() != nil {
		t.Errorf("after Drain: %q, %v", lines.Text(), lines.Err())
	}
}

func TestEventStreamCountsWhatItLeavesOut(t *testing.T) {
	f := start(t, api.Options{})
	for i := range 100 {
		f.want(204, "", "PUT", key+strconv.Itoa(i)+"?tag=t", "")
	}
	lines := f.follow("kind=object_deleted&max_deletions=3")
	f.want(200, "", "POST", "/v1/invalidate", `{"tags":["t"]}`)
	shown, missed := 0, 0
	for shown+missed < 100 && lines.Scan() {
		if _, count, ok := strings.Cut(lines.Text(), `"kind":"missed","count":`); ok {
			n, _ := strconv.Atoi(strings.TrimSuffix(count, "}"))
			missed += n
		} else {
			shown++
		}
	}
	if shown+missed != 100 || shown < 3 || missed == 0 {
		t.Errorf("%d shown and %d missed of 100", shown, missed)
	}
}

func TestEventStreamsAreBounded(t *testing.T) {
	f := start(t, api.Options{})
	for range 32 {
		f.follow("")
	}
	f.want(429, "32 event streams", "GET", "/v1/events", "")
}
