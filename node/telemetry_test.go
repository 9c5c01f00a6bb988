package node_test

import (
	"context"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.opentelemetry.io/otel/attribute"
	sdklog "go.opentelemetry.io/otel/sdk/log"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
	"github.com/hearsay-cache/hearsay/telemetry"
)

// sdk is the real SDK, and what has reached it.
type sdk struct {
	reader *sdkmetric.ManualReader
	spans  *tracetest.SpanRecorder
	mu     sync.Mutex
	events map[string]map[string]attribute.Value // The last of each name and reason.
}

func newSDK() (*sdk, []node.Option) {
	s := &sdk{reader: sdkmetric.NewManualReader(), spans: tracetest.NewSpanRecorder(), events: map[string]map[string]attribute.Value{}}
	return s, []node.Option{
		node.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(s.reader))),
		node.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(s.spans))),
		node.WithLoggerProvider(sdklog.NewLoggerProvider(sdklog.WithProcessor(sdklog.NewSimpleProcessor(s)))),
	}
}

func (s *sdk) Shutdown(context.Context) error   { return nil }
func (s *sdk) ForceFlush(context.Context) error { return nil }

func (s *sdk) Export(_ context.Context, records []sdklog.Record) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range records {
		attrs := map[string]attribute.Value{}
		records[i].WalkAttributes(func(kv attribute.KeyValue) bool {
			attrs[string(kv.Key)] = kv.Value
			return true
		})
		s.events[records[i].EventName()+attrs["reason"].AsString()] = attrs
	}
	return nil
}

func (s *sdk) event(name string) map[string]attribute.Value {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.events[name]
}

func (s *sdk) metrics(t *testing.T) map[string]int64 {
	t.Helper()
	var collected metricdata.ResourceMetrics
	must(t, s.reader.Collect(t.Context(), &collected))
	values := map[string]int64{}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		var points []metricdata.DataPoint[int64]
		switch data := m.Data.(type) {
		case metricdata.Gauge[int64]:
			points = data.DataPoints
		case metricdata.Sum[int64]:
			points = data.DataPoints
		}
		for _, p := range points {
			reason, _ := p.Attributes.Value("reason")
			values[m.Name+reason.AsString()] = p.Value
		}
	}
	return values
}

func (s *sdk) spanNames() []string {
	names := map[string]bool{}
	for _, span := range s.spans.Ended() {
		names[span.Name()] = true
	}
	return slices.Sorted(maps.Keys(names))
}

func TestTheSDKSeesEveryEventGaugeAndSpan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, opts := newSDK()
		n, ctx := start(t, 4<<20, opts...), t.Context()
		fill(t, n, 0, 10, 10, node.SetOptions{})
		_, err := n.Get(ctx, "c", "0")
		must(t, err)
		_, _ = n.Get(ctx, "c", "absent")
		if time.Sleep(time.Minute); len(s.spanNames()) > 0 {
			t.Errorf("hits and idle passes made the spans %v", s.spanNames())
		}

		must(t, n.Set(ctx, "c", "expired", nil, node.SetOptions{TTL: time.Second}))
		must(t, n.Set(ctx, "c", "url_invalidation", nil, node.SetOptions{URL: "http://x.test/"}))
		must(t, n.Set(ctx, "c", "alternate_key_invalidation", nil, node.SetOptions{Tags: []string{"t"}}))
		must(t, n.Set(ctx, "c", "key_invalidation", nil, node.SetOptions{}))
		must(t, n.Set(ctx, "other", "purged", nil, node.SetOptions{}))
		invalidate(t, n, node.Invalidation{Cache: "c", Keys: []string{"key_invalidation"}, Tags: []string{"t"}, URLs: []string{"http://x.test/"}})
		invalidate(t, n, node.Invalidation{Cache: "other", All: true})
		time.Sleep(5 * time.Second)
		fill(t, n, 10, 5000, 1000, node.SetOptions{})
		time.Sleep(5 * time.Second)
		synctest.Wait()

		metrics, stats := s.metrics(t), n.Stats()
		for _, reason := range []string{"expired", "url_invalidation", "alternate_key_invalidation", "key_invalidation", "purged"} {
			name := "hearsay.object_deleted" + reason
			if metrics[name] != 1 || s.event(name)["key"].AsString() != reason {
				t.Errorf("%s: the counter is %d, and the event %v", reason, metrics[name], s.event(name))
			}
		}
		if name := "hearsay.object_deletedlru_nuked"; metrics[name] != 5000-stats.ObjectsCount || s.event(name) == nil {
			t.Errorf("lru_nuked: the counter is %d, and the event %v", metrics[name], s.event(name))
		}
		for name, want := range map[string]int64{
			"total_mem": stats.TotalMem, "objects_mem": stats.ObjectsMem, "lru_mem": stats.LRUMem, "objects_count": stats.ObjectsCount,
		} {
			if gauge, event := metrics["hearsay.memory."+name], s.event("hearsay.memory")[name].AsInt64(); want == 0 || gauge != want || event != want {
				t.Errorf("%s: the gauge is %d and the event says %d, want %d", name, gauge, event, want)
			}
		}
		for name, want := range map[string]int64{"hits": 1, "misses": 1, "members": 1, "shed_inserts": 0, "replication_lag": 0} {
			if got, ok := metrics["hearsay."+name]; !ok || got != want {
				t.Errorf("%s is %d (%v), want %d", name, got, ok, want)
			}
		}
		if want := []string{"hearsay.expired_sweeper", "hearsay.lru_nuker", "hearsay.outdated_lru_sweeper"}; !slices.Equal(s.spanNames(), want) {
			t.Errorf("the spans are %v", s.spanNames())
		}
	})
}

func TestTheSDKSeesAWarmup(t *testing.T) {
	cfg := config.Default()
	cfg.MemoryLimit, cfg.ClusterBind, cfg.NodeName = config.Bytes(8<<20), "127.0.0.1:0", "first"
	first, err := node.Start(t.Context(), cfg)
	must(t, err)
	defer first.Close()
	fill(t, first, 0, 10, 10, node.SetOptions{})

	s, opts := newSDK()
	cfg.Join = []string{first.Members()[0].Address}
	second, err := node.Start(t.Context(), cfg, opts...)
	must(t, err)
	metrics := s.metrics(t)
	confirmation, err := second.Invalidate(t.Context(), node.Invalidation{Tags: []string{"t"}, Wait: true})
	if must(t, err); len(slices.Compact(confirmation.Confirmed)) != 2 {
		t.Errorf("two members of one name confirmed as %v", confirmation.Confirmed)
	}
	must(t, second.Close())
	if metrics["hearsay.members"] != 2 || metrics["hearsay.replicas_received"] != 10 || !slices.Contains(s.spanNames(), "hearsay.warmup") ||
		s.event("hearsay.member_joined")["member"].AsString() != "first" || s.event("hearsay.warmup_done") == nil {
		t.Errorf("the metrics are %v, the spans %v, and the events %v", metrics, s.spanNames(), s.events)
	}
}

func TestASlowSubscriberMissesEventsAndBlocksNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := start(t, 4<<20)
		sub := n.Subscribe(10)
		fill(t, n, 0, 100, 1, node.SetOptions{})
		invalidate(t, n, node.Invalidation{All: true})
		if e := <-sub.Events(); e.Kind != telemetry.ObjectDeleted || e.Reason != telemetry.Purged || sub.Missed() != 90 || n.Stats().DroppedEvents != 90 {
			t.Errorf("the first event is %+v, and %d were missed", e, sub.Missed())
		}
	})
}
