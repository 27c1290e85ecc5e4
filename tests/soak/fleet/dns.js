import { createSocket } from 'node:dgram';
import { once } from 'node:events';

const [A, SRV] = [1, 33];
const HEADER_BYTES = 12;
const SERVER_FAILURE = 2;
const TARGET = Buffer.from('\x03pod\x04test\x00');

const shorts = (...values) => Buffer.from(values.flatMap((value) => [value >> 8, value & 255]));

/**
 * A DNS server on loopback. It gives an SRV record for each of `ports`, and 127.0.0.1 as every
 * address. While `trouble` is `fail`, `empty` or `silent`, it answers in that way.
 */
export async function startDns(ports) {
  const socket = createSocket('udp4');
  const dns = { ports, trouble: undefined, queries: 0, close: () => socket.close() };
  const recordsOf = (type) => {
    if (dns.trouble) return [];
    if (type === SRV) return dns.ports.map((port) => Buffer.concat([shorts(0, 1, port), TARGET]));
    return type === A ? [Buffer.from([127, 0, 0, 1])] : [];
  };
  socket.on('message', (query, from) => {
    dns.queries++;
    if (dns.trouble === 'silent') return;
    const nameEnd = query.indexOf(0, HEADER_BYTES) + 1;
    const type = query.readUInt16BE(nameEnd);
    const records = recordsOf(type);
    const flags = 0x8180 | (dns.trouble === 'fail' ? SERVER_FAILURE : 0);
    const reply = [
      shorts(query.readUInt16BE(0), flags, 1, records.length, 0, 0),
      query.subarray(HEADER_BYTES, nameEnd + 4),
      ...records.flatMap((data) => [shorts(0xc00c, type, 1, 0, 0, data.length), data]),
    ];
    socket.send(reply, from.port, from.address);
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  dns.address = `127.0.0.1:${socket.address().port}`;
  return dns;
}
