// What the Go plugin and the Go host share: kv.proto, written out so that no protoc is needed.
package main

import (
	"context"
	"errors"
	"os"
	"sync"

	plugin "github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
)

var handshake = plugin.HandshakeConfig{MagicCookieKey: "KV_PLUGIN", MagicCookieValue: "hello"}

type Entry struct {
	Key      string `protobuf:"bytes,1,opt,name=key,proto3"`
	Value    []byte `protobuf:"bytes,2,opt,name=value,proto3"`
	Revision int64  `protobuf:"varint,3,opt,name=revision,proto3"`
}

func (e *Entry) Reset()         { *e = Entry{} }
func (e *Entry) String() string { return e.Key }
func (*Entry) ProtoMessage()    {}

type kvPlugin struct {
	plugin.NetRPCUnsupportedPlugin
	version int64
	entries sync.Map
}

func (p *kvPlugin) GRPCClient(_ context.Context, _ *plugin.GRPCBroker, conn *grpc.ClientConn) (interface{}, error) {
	return conn, nil
}

func (p *kvPlugin) GRPCServer(_ *plugin.GRPCBroker, server *grpc.Server) error {
	method := func(name string, answer func(*Entry) (interface{}, error)) grpc.MethodDesc {
		return grpc.MethodDesc{MethodName: name, Handler: func(_ interface{}, _ context.Context, decode func(interface{}) error, _ grpc.UnaryServerInterceptor) (interface{}, error) {
			entry := &Entry{}
			if err := decode(entry); err != nil {
				return nil, err
			}
			return answer(entry)
		}}
	}
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: "store.KV",
		HandlerType: (*interface{})(nil),
		Methods: []grpc.MethodDesc{
			method("Put", func(entry *Entry) (interface{}, error) {
				if entry.Key == "crash" {
					os.Exit(4)
				}
				entry.Revision = 1<<60 + p.version
				p.entries.Store(entry.Key, entry)
				return entry, nil
			}),
			method("Get", func(entry *Entry) (interface{}, error) {
				if found, ok := p.entries.Load(entry.Key); ok {
					return found, nil
				}
				return nil, errors.New("no such key")
			}),
		},
	}, p)
	return nil
}
