import type { Clock } from '../base/clock.ts';
import type { Level } from '../base/notify.ts';
import type { LogFormat } from '../observe/log.ts';
import type { LineSink } from '../observe/log-file.ts';
import type { RenderTls, Resolve } from '../render/connector.ts';

export interface Address {
  readonly host: string;
  /** 0 takes any free port. */
  readonly port: number;
}

export interface Listening extends Address {
  readonly secure: boolean;
}

export interface Timeouts {
  /** For a request's head to arrive. */
  readonly headMs: number;
  /** For a kept-alive connection to be used again. Longer than a load balancer's usual 60 s, so that it closes first. */
  readonly idleMs: number;
  /** For a visitor to send more of a body, or to take more of one. */
  readonly stallMs: number;
  /** For requests in flight to finish at shutdown. */
  readonly drainMs: number;
}

/** How a server runs. Plain data, which is sent to the workers. */
export interface Settings {
  readonly listen: readonly Address[];
  readonly tlsListen: readonly Address[];
  /** PEM text. */
  readonly tls: { readonly cert: string; readonly key: string } | undefined;
  readonly renderTls: RenderTls;
  readonly trustedProxies: readonly string[];
  readonly admin: Address | undefined;
  readonly watch: boolean;
  /** It may hold a password, and is never logged. */
  readonly fleet: string | undefined;
  readonly workers: number;
  /** For the whole server. */
  readonly memoryBytes: number;
  readonly compress: boolean;
  /** Off, every request goes through Node's parser. */
  readonly fastLane: boolean;
  readonly logLevel: Level | undefined;
  readonly logFile: string | undefined;
  readonly logFormat: LogFormat;
  readonly timeouts: Timeouts;
}

export const DEFAULT_SETTINGS: Settings = {
  listen: [{ host: '127.0.0.1', port: 8080 }],
  tlsListen: [],
  tls: undefined,
  renderTls: {},
  trustedProxies: [],
  admin: undefined,
  watch: false,
  fleet: undefined,
  workers: 1,
  memoryBytes: 256 * 1024 * 1024,
  compress: false,
  fastLane: true,
  logLevel: undefined,
  logFile: undefined,
  logFormat: 'dispatcher',
  timeouts: { headMs: 30_000, idleMs: 75_000, stallMs: 60_000, drainMs: 20_000 },
};

/** What a test may put in the place of the real thing. It reaches a worker only in the same process. */
export interface Surroundings {
  readonly clock: Clock;
  readonly sink?: LineSink;
  readonly resolve?: Resolve;
}
