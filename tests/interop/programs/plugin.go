// A plugin on HashiCorp's own library, with two protocol versions to choose from.
package main

import (
	"fmt"
	"os"

	plugin "github.com/hashicorp/go-plugin"
)

func main() {
	stderr := os.Stderr
	config := &plugin.ServeConfig{
		HandshakeConfig:  handshake,
		VersionedPlugins: map[int]plugin.PluginSet{1: {"kv": &kvPlugin{version: 1}}, 2: {"kv": &kvPlugin{version: 2}}},
		GRPCServer:       plugin.DefaultGRPCServer,
	}
	if len(os.Args) > 1 && os.Args[1] == "netrpc" {
		config.GRPCServer = nil
	}
	plugin.Serve(config)
	fmt.Fprintln(stderr, "[WARN] left by itself")
}
