import type { ConnectionOptions } from 'node:tls';
import type * as IoRedis from 'ioredis';
import { ErrorCode } from '../../core/error-code.js';
import { ConfigError } from '../../core/errors.js';
import { messageOf, systemCodeOf } from '../../core/fault.js';
import { lazyModule } from '../../wire/lazy-module.js';

export const RETRY_EVERY_MS = 250;
const DEAD_AFTER_MS = 2000;

export type RedisLibrary = typeof IoRedis.default;
type Client = IoRedis.Redis | IoRedis.Cluster;

const isReadOnly = (error: unknown) => /\bREADONLY\b/.test(messageOf(error));

const NODE_OPTIONS = {
  // A command that was queued or sent again would take a token for a call that is long gone.
  autoResendUnfulfilledCommands: false,
  maxRetriesPerRequest: 0,
  connectTimeout: DEAD_AFTER_MS,
  socketTimeout: DEAD_AFTER_MS,
  disconnectTimeout: 0,
};

const SERVER_OPTIONS = {
  ...NODE_OPTIONS,
  lazyConnect: true,
  enableOfflineQueue: false,
  retryStrategy: () => RETRY_EVERY_MS,
  // After a failover, only a new connection reaches the primary that now has the address.
  reconnectOnError: isReadOnly,
};

/** Loads ioredis, which users install only if they share a limit. */
export const loadRedisLibrary = lazyModule(async (): Promise<RedisLibrary> => {
  try {
    return (await import('ioredis')).default;
  } catch (error) {
    // `import`, `require` and each bundler have their own way to say that it is missing.
    if (
      !/MODULE_NOT_FOUND$/.test(systemCodeOf(error) ?? '') &&
      !messageOf(error).includes('ioredis')
    )
      throw error;
    const message = 'needs the ioredis package; run: npm install ioredis';
    const code = ErrorCode.InvalidConfig;
    throw new ConfigError([{ code, path: 'rate_limit.shared', line: undefined, message }]);
  }
});

interface RedisConnectionOptions {
  url: string;
  /** The Lua script that `run` runs, on one key. */
  script: string;
  onProblem: (problem: string) => void;
}

/** Runs one script on whatever a URL leads to: a server, a Cluster, or a Sentinel's primary. */
export class RedisConnection {
  /** Whether the first try to connect worked. Further tries follow by themselves. */
  readonly firstTry: Promise<boolean>;
  readonly #library: RedisLibrary;
  readonly #options: RedisConnectionOptions;
  /** The connection to the URL itself. */
  readonly #entry: IoRedis.Redis;
  /** Unset until the server at the URL has said what it is. */
  #client: Client | undefined;
  #closed = false;
  #endFirstTry: (worked: boolean) => void = () => undefined;

  constructor(library: RedisLibrary, options: RedisConnectionOptions) {
    this.#library = library;
    this.#options = options;
    this.#entry = new library.Redis(options.url, SERVER_OPTIONS);
    this.firstTry = new Promise((resolve) => (this.#endFirstTry = resolve));
    this.#entry.on('error', (error) => {
      // A Sentinel has no databases. The URL's database is selected on its primary.
      if (!/unknown command .select/i.test(error.message)) this.#report(error);
    });
    this.#entry.on('ready', () => {
      if (this.#client) return;
      this.#identify().catch((error: unknown) => {
        if (this.#closed) return;
        this.#report(error);
        // Reconnecting asks again.
        this.#entry.disconnect(true);
      });
    });
    // A failure arrives as an error event too.
    this.#entry.connect().catch(() => undefined);
  }

  async run(key: string, args: number[]): Promise<unknown> {
    const client = this.#client as
      (Client & { runScript(key: string, ...args: number[]): Promise<unknown> }) | undefined;
    if (client?.status !== 'ready') throw new Error('no connection');
    try {
      return await client.runScript(key, ...args);
    } catch (error) {
      // A Cluster's client is not told when a dead node's slots go to another node.
      if (client instanceof this.#library.Cluster && !this.#closed) client.refreshSlotsCache();
      if (!isReadOnly(error)) throw error;
      const fix = 'if that lasts, point redis.url at the primary or at a Sentinel';
      throw new Error(`it is a read-only replica; ${fix}`, { cause: error });
    }
  }

  close(): void {
    this.#closed = true;
    this.#entry.disconnect();
    if (this.#client !== this.#entry) this.#client?.disconnect();
  }

  #report(error: unknown): void {
    this.#options.onProblem(messageOf(error));
    this.#endFirstTry(false);
  }

  async #identify(): Promise<void> {
    const mode = await this.#mode();
    const primary = mode === 'sentinel' ? await this.#primaryName() : undefined;
    if (mode === 'cluster') await this.#checkNodeAddresses();
    if (this.#closed) return;
    let client: Client = this.#entry;
    if (mode === 'cluster') client = this.#clusterClient();
    else if (primary !== undefined) client = this.#sentinelClient(primary);
    client.defineCommand('runScript', { lua: this.#options.script, numberOfKeys: 1 });
    this.#client = client;
    if (client === this.#entry) {
      this.#endFirstTry(true);
      return;
    }
    this.#entry.disconnect();
    client.on('error', (error) => this.#report(error));
    // A Cluster connects to a node on first use, which would count against the first call's time.
    const nodes = () => (client instanceof this.#library.Cluster ? client.nodes('master') : []);
    client.once('ready', () => {
      const pings = nodes().map((node) => node.ping());
      void Promise.allSettled(pings).then(() => this.#endFirstTry(true));
    });
    client.connect().catch(() => undefined);
  }

  async #mode(): Promise<string | undefined> {
    try {
      // Valkey writes server_mode.
      return /^(?:redis|server)_mode:(\w+)/m.exec(await this.#entry.info('server'))?.[1];
    } catch (error) {
      // Access rules and proxies may refuse INFO. Such a server is taken as a plain one.
      if (error instanceof Error && error.name === 'ReplyError') return undefined;
      throw error;
    }
  }

  async #primaryName(): Promise<string> {
    const primaries = (await this.#entry.call('sentinel', 'masters')) as string[][];
    const names = primaries.map((fields) => fields[fields.indexOf('name') + 1] ?? '').sort();
    const name = this.#entry.options.name ?? (names.length === 1 ? names[0] : undefined);
    if (name !== undefined && names.includes(name)) return name;
    throw new Error(
      `it is a Sentinel that watches [${names.join(', ')}]; end redis.url with ?name= and one of these`,
    );
  }

  /** A node that has never met another lists itself with no address, and ioredis then ignores it. */
  async #checkNodeAddresses(): Promise<void> {
    const ranges = await this.#entry.cluster('SLOTS');
    if (ranges.length > 0 && ranges.every(([, , primary]) => !primary?.[0]))
      throw new Error(
        'it is a Cluster that lists no address for its nodes; set cluster-announce-ip',
      );
  }

  #clusterClient(): IoRedis.Cluster {
    const { host, port, username, password, tls, family, keyPrefix } = this.#entry.options;
    return new this.#library.Cluster([{ host, port }], {
      lazyConnect: true,
      // Nodes are connected on first use, and a command must be able to wait for that. `run` sends
      // nothing while the Cluster as a whole is away.
      enableOfflineQueue: true,
      // A delay of 0 turns off sending a command again.
      retryDelayOnFailover: 0,
      retryDelayOnClusterDown: 0,
      clusterRetryStrategy: () => RETRY_EVERY_MS,
      // The host name is kept, since a certificate is checked against it.
      dnsLookup: (name, done) => done(null, name),
      redisOptions: { ...NODE_OPTIONS, username, password, tls, family, keyPrefix },
    });
  }

  #sentinelClient(name: string): IoRedis.Redis {
    const { host, port, username, password, tls } = this.#entry.options;
    return new this.#library.Redis(this.#options.url, {
      ...SERVER_OPTIONS,
      name,
      sentinels: [{ host, port }],
      sentinelUsername: username,
      sentinelPassword: password,
      sentinelTLS: tls as ConnectionOptions | undefined,
      enableTLSForSentinelMode: Boolean(tls),
      sentinelCommandTimeout: DEAD_AFTER_MS,
      sentinelRetryStrategy: () => RETRY_EVERY_MS,
    });
  }
}
