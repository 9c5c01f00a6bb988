package contestant

import (
	"context"
	"errors"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
)

// CacheName is the named cache that Node uses.
const CacheName = "bench"

// Config returns Hearsay's default settings with the size and eviction order of s.
func (s Spec) Config() config.Config {
	cfg := config.Default()
	cfg.MemoryLimit, cfg.MaxObjects = config.Bytes(s.Bytes), s.Objects
	if s.Objects > 0 {
		cfg.MemoryLimit = config.Bytes(4 << 30)
	}
	if s.Name == HearsayLRU {
		cfg.Eviction = config.LRU
	}
	return cfg
}

// Node is an embedded Hearsay node, whose metrics the OpenTelemetry SDK collects every second.
type Node struct {
	Node   *node.Node
	meters *metric.MeterProvider
}

// OpenNode starts a node.
func OpenNode(cfg config.Config) (*Node, error) {
	ctx := context.Background()
	meters := metric.NewMeterProvider(metric.WithReader(metric.NewPeriodicReader(discard{}, metric.WithInterval(time.Second))))
	n, err := node.Start(ctx, cfg, node.WithMeterProvider(meters))
	if err != nil {
		return nil, errors.Join(err, meters.Shutdown(ctx))
	}
	return &Node{Node: n, meters: meters}, nil
}

func (n *Node) Get(key Key, buf []byte) ([]byte, bool) {
	value, err := n.Node.GetInto(context.Background(), CacheName, key.String, buf)
	if err != nil && !errors.Is(err, node.ErrMiss) {
		panic(err)
	}
	return value, err == nil
}

func (n *Node) Set(key Key, value []byte) bool {
	must(n.Node.Set(context.Background(), CacheName, key.String, value, node.SetOptions{TTL: TTL}))
	return true
}

func (n *Node) Load(key Key, value []byte) { n.Set(key, value) }
func (n *Node) Settle()                    {}
func (n *Node) Close() error {
	return errors.Join(n.meters.Shutdown(context.Background()), n.Node.Close())
}

// discard is a metrics exporter that sends nothing.
type discard struct{}

func (discard) Temporality(kind metric.InstrumentKind) metricdata.Temporality {
	return metric.DefaultTemporalitySelector(kind)
}

func (discard) Aggregation(kind metric.InstrumentKind) metric.Aggregation {
	return metric.DefaultAggregationSelector(kind)
}

func (discard) Export(context.Context, *metricdata.ResourceMetrics) error { return nil }
func (discard) ForceFlush(context.Context) error                          { return nil }
func (discard) Shutdown(context.Context) error                            { return nil }
