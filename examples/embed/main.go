// Embed runs two instances of a service in one process. They share a typed
// cache: what one loads the other has, and what one invalidates is gone on both.
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// User is what the service caches.
type User struct{ Name string }

// instance is one copy of the service.
type instance struct {
	node  *node.Node
	users *cache.Cache[User]
}

func start(ctx context.Context, name string, join ...string) (*instance, error) {
	cfg := config.Default()
	cfg.MemoryLimit = config.Bytes(64 << 20)
	cfg.NodeName = name
	cfg.ClusterBind = "127.0.0.1:0" // Across machines: "0.0.0.0:7946", and a ClusterSecret.
	cfg.Join = join
	n, err := node.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	users, err := cache.New[User](n, "users", cache.Options{TTL: time.Minute, WaitForCluster: true})
	if err != nil {
		_ = n.Close()
		return nil, err
	}
	return &instance{n, users}, nil
}

func (in *instance) greet(ctx context.Context, database map[string]User, id string) error {
	user, err := in.users.Get(ctx, id, func(context.Context) (User, error) {
		fmt.Println(in.node.Name(), "reads the database")
		return database[id], nil
	})
	if err == nil {
		fmt.Println(in.node.Name(), "greets", user.Name)
	}
	return err
}

func run(ctx context.Context) error {
	database := map[string]User{"42": {Name: "Ada"}}

	a, err := start(ctx, "a")
	if err != nil {
		return err
	}
	defer a.node.Close()
	if err := a.greet(ctx, database, "42"); err != nil {
		return err
	}

	// The second instance starts warm.
	b, err := start(ctx, "b", a.node.Members()[0].Address)
	if err != nil {
		return err
	}
	defer b.node.Close()
	if err := b.greet(ctx, database, "42"); err != nil {
		return err
	}

	// Change the source, then invalidate. When Delete returns, no instance serves the old name.
	database["42"] = User{Name: "Ada Lovelace"}
	if err := b.users.Delete(ctx, "42"); err != nil {
		return err
	}
	return a.greet(ctx, database, "42")
}

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err := run(ctx)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
}
