package node_test

import (
	"context"
	"fmt"
	"time"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	ctx := context.Background()
	cfg := config.Default()
	cfg.MemoryLimit = config.Bytes(256 << 20)
	n, err := node.Start(ctx, cfg)
	check(err)
	defer n.Close()

	check(n.Set(ctx, "pages", "home", []byte("hello"), node.SetOptions{TTL: time.Minute, Tags: []string{"site"}}))
	value, err := n.Get(ctx, "pages", "home")
	fmt.Printf("%s, %v\n", value, err)

	_, err = n.Invalidate(ctx, node.Invalidation{Tags: []string{"site"}})
	check(err)
	_, err = n.Get(ctx, "pages", "home")
	fmt.Println(err)
	// Output:
	// hello, <nil>
	// hearsay: not in the cache
}

func Example_cluster() {
	ctx := context.Background()
	cfg := config.Default()
	cfg.MemoryLimit, cfg.ClusterBind, cfg.NodeName = config.Bytes(64<<20), "127.0.0.1:0", "a"
	a, err := node.Start(ctx, cfg)
	check(err)
	defer a.Close()
	check(a.Set(ctx, "pages", "home", []byte("hello"), node.SetOptions{}))

	// Start returns when the new node is warm.
	cfg.NodeName, cfg.Join = "b", []string{a.Members()[0].Address}
	b, err := node.Start(ctx, cfg)
	check(err)
	defer b.Close()
	value, err := b.Get(ctx, "pages", "home")
	fmt.Printf("%s, %v\n", value, err)

	done, err := b.Invalidate(ctx, node.Invalidation{Cache: "pages", All: true, Wait: true})
	fmt.Println(done.Confirmed, err)
	// Output:
	// hello, <nil>
	// [a b] <nil>
}
