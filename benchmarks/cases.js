const ours = (factory, options) => ['ours', factory, options];

/**
 * V8 marks no heap under 8 MB incrementally, so there, and only there, buffers cause no full
 * collections. A bare `fork` host is that small and no service is, so the target is judged with
 * the same heap in both hosts. The figure for empty hosts is reported beside it.
 */
const againstFork = (name, payload) => ({
  name: `values: ${name}`,
  callers: 1,
  payload,
  onlyAtTarget: true,
  contenders: {
    plugyard: ours('throughClient', { serviceHeap: true }),
    'fork, advanced': ['clients', 'forked', { serviceHeap: true }],
    'plugyard, in an empty host': ours('throughClient'),
    'fork, in an empty host': ['clients', 'forked'],
  },
  targets: [
    { peer: 'fork, advanced', measure: 'rate', atLeast: 1 },
    { of: 'plugyard, in an empty host', peer: 'fork, in an empty host', measure: 'rate' },
  ],
});

/**
 * Each target is a ratio of our figure to a peer's: `time` is the time a call, `cpu` the host's
 * CPU a call, and `rate` calls a second. It is judged with `callers` callers, and with 200 B of
 * text unless the case has a `payload`.
 */
export const CASES = [
  {
    name: 'in-process',
    callers: 1,
    contenders: {
      plugyard: ours('inProcess'),
      'p-retry + opossum + prom-client': ['policies', 'byHand'],
      Moleculer: ['policies', 'moleculer'],
      cockatiel: ['policies', 'cockatiel'],
    },
    targets: [
      { peer: 'p-retry + opossum + prom-client', measure: 'time', atMost: 0.25 },
      { peer: 'Moleculer', measure: 'time', atMost: 0.25 },
      { peer: 'cockatiel', measure: 'time', atMost: 0.25 },
    ],
  },
  {
    name: 'open breaker',
    callers: 1,
    onlyAtTarget: true,
    contenders: { plugyard: ours('openBreaker'), opossum: ['policies', 'openOpossum'] },
    targets: [{ peer: 'opossum', measure: 'time', atMost: 1 }],
  },
  {
    name: 'HTTP',
    server: 'http',
    callers: 64,
    contenders: { plugyard: ours('overTransport'), 'bare undici': ['clients', 'undici'] },
    targets: [{ peer: 'bare undici', measure: 'cpu', atMost: 1 }],
  },
  {
    name: 'gRPC',
    server: 'grpc',
    callers: 64,
    contenders: { plugyard: ours('overTransport'), 'bare grpc-js': ['clients', 'grpcJs'] },
    targets: [{ peer: 'bare grpc-js', measure: 'cpu', atMost: 1 }],
  },
  {
    name: 'subprocess',
    callers: 64,
    contenders: {
      plugyard: ours('overTransport'),
      'vscode-jsonrpc': ['clients', 'jsonRpc'],
      'bare batched lines': ['clients', 'batchedLines'],
    },
    targets: [
      { peer: 'vscode-jsonrpc', measure: 'rate', atLeast: 3 },
      { peer: 'bare batched lines', measure: 'rate', atLeast: 1 },
    ],
  },
  {
    name: 'stream from a subprocess',
    callers: 1,
    onlyAtTarget: true,
    contenders: {
      plugyard: ['line-streams', 'ours', { bytes: 200 }],
      'bare batched lines': ['line-streams', 'bare', { bytes: 200 }],
    },
    targets: [{ peer: 'bare batched lines', measure: 'rate', atLeast: 0.6 }],
  },
  {
    name: 'stream over gRPC',
    callers: 1,
    onlyAtTarget: true,
    contenders: { plugyard: ['grpc-streams', 'ours'], 'bare grpc-js': ['grpc-streams', 'grpcJs'] },
    targets: [{ peer: 'bare grpc-js', measure: 'cpu', atMost: 1 }],
  },
  againstFork('64 KiB of bytes', { bytes: 65_536, binary: true }),
  againstFork('1 MiB of bytes', { bytes: 1_048_576, binary: true }),
  againstFork('64 KiB of text', { bytes: 65_536 }),
  {
    name: 'values: small calls through client',
    callers: 64,
    onlyAtTarget: true,
    contenders: { plugyard: ours('throughClient'), 'plain execute': ours('overTransport') },
    targets: [{ peer: 'plain execute', measure: 'rate', atLeast: 0.9 }],
  },
  {
    name: 'values: 64 KiB as JSON lines',
    callers: 1,
    payload: { bytes: 65_536 },
    onlyAtTarget: true,
    contenders: {
      plugyard: ours('overTransport'),
      'bare batched lines': ['clients', 'batchedLines'],
    },
    targets: [{ peer: 'bare batched lines', measure: 'cpu', atMost: 1.2 }],
  },
  {
    name: 'Unix socket',
    server: 'unix',
    callers: 64,
    contenders: {
      plugyard: ours('overTransport'),
      'bare pool': ['clients', 'unixPool'],
      'bare multiplexed': ['clients', 'unixMultiplexed'],
    },
    targets: [
      { peer: 'bare pool', measure: 'rate', atLeast: 1.8 },
      { peer: 'bare multiplexed', measure: 'rate', atLeast: 1 },
    ],
  },
  {
    name: 'MCP over stdio',
    callers: 64,
    contenders: { plugyard: ['mcp', 'ours'], 'bare MCP client': ['mcp', 'bare'] },
    targets: [{ peer: 'bare MCP client', measure: 'cpu', atMost: 1.15 }],
  },
  {
    name: '1,000 HTTP plugins',
    server: 'http',
    callers: 64,
    onlyAtTarget: true,
    contenders: {
      'plugyard, 10 of them called': ours('overTransport', { loaded: 1000, called: 10 }),
      'plugyard, all called in turn': ours('overTransport', { loaded: 1000, called: 1000 }),
      '10 plugins': ours('overTransport', { loaded: 10, called: 10 }),
      'bare undici, 1,000 pools': ['clients', 'undici', { called: 1000 }],
      'bare undici, 10 pools': ['clients', 'undici', { called: 10 }],
    },
    targets: [
      { of: 'plugyard, 10 of them called', peer: '10 plugins', measure: 'time', atMost: 1.2 },
      { of: 'plugyard, all called in turn', peer: '10 plugins', measure: 'time', atMost: 1.2 },
    ],
  },
];
