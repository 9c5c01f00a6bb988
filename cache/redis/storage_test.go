package redis_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/cache/redis"
	"github.com/hearsay-cache/hearsay/node"
)

var _ interface {
	cache.Storage
	cache.Host
} = (*redis.Storage)(nil)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStorage(t *testing.T, client goredis.Scripter, opts redis.Options) *redis.Storage {
	s, err := redis.New(client, opts)
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func yield(value string) cache.Loader[string] {
	return func(context.Context) (string, error) { return value, nil }
}

// hungRedis answers nothing for three seconds, as a stopped server does, and
// like go-redis ignores the context meanwhile.
type hungRedis struct {
	goredis.Scripter
	calls atomic.Int64
}

func (h *hungRedis) EvalSha(context.Context, string, []string, ...any) *goredis.Cmd {
	h.calls.Add(1)
	time.Sleep(3 * time.Second)
	return goredis.NewCmdResult(nil, errors.New("i/o timeout"))
}

func TestOutageCostsOneTimeoutPerRetryPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := &hungRedis{}
		s := newStorage(t, client, redis.Options{Timeout: 100 * time.Millisecond, RetryAfter: 10 * time.Second})
		c, err := cache.New[string](s, "c", cache.Options{})
		must(t, err)
		for period := range int64(3) {
			began := time.Now()
			for range 5 {
				if got, err := c.Get(t.Context(), "k", yield("v")); got != "v" {
					t.Fatalf("got %q, %v", got, err)
				}
			}
			if took := time.Since(began); took != 100*time.Millisecond || client.calls.Load() != period+1 {
				t.Fatalf("period %d: took %v, with %d calls so far", period, took, client.calls.Load())
			}
			time.Sleep(10 * time.Second)
		}
		must(t, s.Close())
		if _, err := c.Get(t.Context(), "k", yield("v")); !errors.Is(err, node.ErrClosed) {
			t.Fatalf("after Close: %v", err)
		}
	})
}

func TestCloseWaitsForALoadButNotForEver(t *testing.T) {
	for takes, want := range map[time.Duration]time.Duration{time.Second: time.Second, time.Hour: 5 * time.Second} {
		synctest.Test(t, func(t *testing.T) {
			var log strings.Builder
			s := newStorage(t, refusingRedis{with: "NOAUTH"}, redis.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			c, err := cache.New[string](s, "c", cache.Options{})
			must(t, err)
			failed := make(chan error, 1)
			go func() {
				_, err := c.Get(t.Context(), "k", func(context.Context) (string, error) { time.Sleep(takes); return "v", nil })
				failed <- err
			}()
			synctest.Wait()
			began := time.Now()
			must(t, errors.Join(s.Close(), s.Close()))
			if took, warned := time.Since(began), strings.Contains(log.String(), "ignores its context"); took != want || warned != (want < takes) {
				t.Errorf("with a loader of %v, Close took %v and logged %q", takes, took, log.String())
			}
			if err := <-failed; !errors.Is(err, node.ErrClosed) {
				t.Errorf("the loader's caller got %v", err)
			}
			time.Sleep(takes)
		})
	}
}

// steadyRedis is an empty, healthy server that takes a millisecond for each
// command, one at a time.
type steadyRedis struct {
	goredis.Scripter
	turn chan struct{}
}

func (r steadyRedis) EvalSha(_ context.Context, _ string, _ []string, args ...any) *goredis.Cmd {
	r.turn <- struct{}{}
	time.Sleep(time.Millisecond)
	<-r.turn
	if _, isLookup := args[1].(bool); isLookup {
		return goredis.NewCmdResult([]any{}, nil)
	}
	if args[len(args)-1] == "wait" {
		return goredis.NewCmdResult("granted", nil)
	}
	return goredis.NewCmdResult(int64(1), nil)
}

func TestLargeBatchIsNotTakenForAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, err := cache.New[string](newStorage(t, steadyRedis{turn: make(chan struct{}, 1)}, redis.Options{}), "c", cache.Options{})
		must(t, err)
		keys := make([]string, 1500)
		for i := range keys {
			keys[i] = fmt.Sprint(i)
		}
		c.GetBatch(t.Context(), keys, func(context.Context, []string) (map[string]string, error) { return map[string]string{}, nil })
		if stats := c.Stats(); stats.StorageErrors != 0 || stats.Loads != 1 {
			t.Errorf("%d storage errors, and %d loads", stats.StorageErrors, stats.Loads)
		}
	})
}

// refusal is an error reply from Redis.
type refusal string

func (r refusal) Error() string { return string(r) }
func (refusal) RedisError()     {}

type refusingRedis struct {
	goredis.Scripter
	with refusal
}

func (r refusingRedis) EvalSha(context.Context, string, []string, ...any) *goredis.Cmd {
	return goredis.NewCmdResult(nil, r.with)
}

func TestRefusalsAreLoggedOnceAMinute(t *testing.T) {
	for _, reply := range []refusal{"WRONGPASS invalid password", "OOM command not allowed"} {
		synctest.Test(t, func(t *testing.T) {
			var log strings.Builder
			s := newStorage(t, refusingRedis{with: reply}, redis.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			c, err := cache.New[string](s, "c", cache.Options{})
			must(t, err)
			for range 120 {
				if got, err := c.Get(t.Context(), "k", yield("v")); got != "v" {
					t.Fatalf("got %q, %v", got, err)
				}
				time.Sleep(time.Second)
			}
			if n := strings.Count(log.String(), string(reply)); n != 2 {
				t.Fatalf("%q was logged %d times in two minutes", reply, n)
			}
		})
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for field, opts := range map[string]redis.Options{"Timeout": {Timeout: -1}, "RetryAfter": {RetryAfter: -1}, "Prefix": {Prefix: "{}"}} {
		if _, err := redis.New(&hungRedis{}, opts); !errors.Is(err, node.ErrInvalid) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: %v", field, err)
		}
	}
}

// Here Redis is down, and reads go to the loader.
func Example() {
	client := goredis.NewClient(&goredis.Options{
		Dialer: func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("Redis is down") },
	})
	defer client.Close()
	storage, err := redis.New(client, redis.Options{Timeout: 100 * time.Millisecond})
	if err != nil {
		panic(err)
	}
	defer storage.Close()

	names, err := cache.New[string](storage, "names", cache.Options{TTL: time.Minute})
	if err != nil {
		panic(err)
	}
	res, err := names.GetDetailed(context.Background(), "42", func(context.Context) (string, error) { return "Ada", nil })
	fmt.Println(res.Value, res.Source, err)
	// Output: Ada loader <nil>
}
