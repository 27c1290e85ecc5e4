import type { PluginConfig, TransportName } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { splitScheme } from './endpoints.js';
import { grpcKind } from './grpc.js';
import { hashicorpKind } from './hashicorp.js';
import { httpKind } from './http.js';
import { customKind, inProcessKind } from './in-process.js';
import type { KindName, TransportKind } from './kind.js';
import { linesKind } from './lines.js';
import { mcpHttpKind, mcpStdioKind } from './mcp.js';
import { unixKind } from './unix.js';

const KINDS = Object.values<TransportKind>({
  http: httpKind,
  grpc: grpcKind,
  unix: unixKind,
  lines: linesKind,
  hashicorp: hashicorpKind,
  'mcp-stdio': mcpStdioKind,
  'mcp-http': mcpHttpKind,
  custom: customKind,
  'in-process': inProcessKind,
} satisfies Record<KindName, TransportKind>);

const BY_TRANSPORT = new Map(
  KINDS.flatMap(({ transports }) => transports).map((transport) => {
    const kinds = KINDS.filter(({ transports }) => transports.includes(transport));
    return [transport, new Map(kinds.map((kind) => [kind.protocol, kind]))];
  }),
);
const ALIASES = new Map(KINDS.flatMap(({ aliases = [] }) => [...aliases]));
const SCHEMES = new Map(KINDS.flatMap(({ schemes = [] }) => [...schemes]));
const IMPLYING = [
  { key: 'module', transport: 'exec' } as const,
  ...KINDS.flatMap(({ impliedBy }) => impliedBy ?? []),
];

/** The keys that say how a plugin is reached. */
export const ADDRESS_KEYS = [
  ...new Set(['transport', 'endpoint', ...IMPLYING.map(({ key }) => key)]),
];

/** The kind for a transport and protocol, or else the transport's default kind. */
export function kindOf({
  transport,
  protocol,
}: Pick<ResolvedPluginConfig, 'transport'> & Pick<PluginConfig, 'protocol'>): TransportKind {
  const byProtocol = BY_TRANSPORT.get(transport);
  const kind = byProtocol?.get(protocol) ?? byProtocol?.get(undefined);
  if (!kind) throw new TypeError(`the transport ${transport} has no default kind`);
  return kind;
}

/** The transport that a written name stands for: `subprocess` is `exec`. */
export function canonicalTransport(name: NonNullable<PluginConfig['transport']>): TransportName {
  return ALIASES.get(name) ?? (name as TransportName);
}

/** The transport that a plugin's config names, or else implies by a key or a URL scheme. */
export function transportOf(plugin: PluginConfig): TransportName | undefined {
  if (plugin.transport !== undefined) return canonicalTransport(plugin.transport);
  const implied = IMPLYING.find(({ key }) => plugin[key] !== undefined);
  return implied?.transport ?? SCHEMES.get(splitScheme(plugin.endpoint ?? '').scheme);
}
