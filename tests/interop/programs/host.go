// A host on HashiCorp's own library: host plain|mtls PROGRAM ARGUMENTS...
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"

	plugin "github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	command := exec.Command(os.Args[2], os.Args[3:]...)
	client := plugin.NewClient(&plugin.ClientConfig{
		HandshakeConfig:  handshake,
		VersionedPlugins: map[int]plugin.PluginSet{1: {"kv": &kvPlugin{}}, 2: {"kv": &kvPlugin{}}},
		Cmd:              command,
		AllowedProtocols: []plugin.Protocol{plugin.ProtocolGRPC},
		AutoMTLS:         os.Args[1] == "mtls",
	})
	session, err := client.Client()
	check(err)
	check(session.Ping())
	dispensed, err := session.Dispense("kv")
	check(err)
	conn := dispensed.(*grpc.ClientConn)

	reply := &Entry{}
	check(conn.Invoke(context.Background(), "/store.KV/Put", &Entry{Key: "k", Value: []byte("v")}, reply))
	fmt.Printf("version %d: %s %s %d\n", client.NegotiatedVersion(), reply.Key, reply.Value, reply.Revision)
	fmt.Println(conn.Invoke(context.Background(), "/store.KV/Get", &Entry{Key: "absent"}, reply))
	client.Kill()
	fmt.Println(command.ProcessState)
}
