import type { SecureVersion } from 'node:tls';
import type { Clock } from '../base/clock.ts';
import type { Level } from '../base/notify.ts';
import type { VisitorTimeouts } from '../listener/limits.ts';
import type { LogFormat } from '../observe/log.ts';
import type { LineSink } from '../observe/log-file.ts';
import type { Resolve } from '../render/connector.ts';

export interface ListenAddress {
  readonly host: string;
  /** 0 takes any free port. */
  readonly port: number;
}

export interface Listening extends ListenAddress {
  readonly secure: boolean;
}

export interface Timeouts extends VisitorTimeouts {
  /** At shutdown: for load balancers to notice that readiness has dropped, while requests are still served. */
  readonly drainMs: number;
  /** After that: for requests in flight to finish. */
  readonly stopMs: number;
}

/** The PEM files that flags name. They are read again at each reload. */
export interface CertificateFiles {
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly renderCa?: string;
  readonly renderCert?: string;
  readonly renderKey?: string;
}

/** How a server runs. Plain data, which is sent to the workers. */
export interface Settings {
  readonly listen: readonly ListenAddress[];
  readonly tlsListen: readonly ListenAddress[];
  readonly certificateFiles: CertificateFiles;
  readonly tlsMinVersion: SecureVersion;
  readonly checksRenderName: boolean | undefined;
  readonly proxyProtocol: boolean;
  readonly trustedProxies: readonly string[];
  readonly admin: ListenAddress | undefined;
  readonly watch: boolean;
  /** It may hold a password, and is never logged. */
  readonly fleet: string | undefined;
  readonly workers: number;
  /** Whether even a single worker gets a process of its own, so that it can be replaced. */
  readonly alwaysForks: boolean;
  /** For all workers together. By default as many as the file descriptors allow. */
  readonly maxConnections: number | undefined;
  /** For all workers together. 0 is no limit. */
  readonly renderLimit: number;
  readonly renderWaitMs: number;
  /** For the whole server. */
  readonly memoryBytes: number;
  readonly compress: boolean;
  /** As if every farm had `/info "1"`. */
  readonly info: boolean;
  readonly cacheStatus: boolean;
  readonly logLevel: Level | undefined;
  readonly logFile: string | undefined;
  readonly logFormat: LogFormat;
  readonly timeouts: Timeouts;
}

export const DEFAULT_SETTINGS: Settings = {
  listen: [{ host: '127.0.0.1', port: 8080 }],
  tlsListen: [],
  certificateFiles: {},
  tlsMinVersion: 'TLSv1.2',
  checksRenderName: undefined,
  proxyProtocol: false,
  trustedProxies: [],
  admin: undefined,
  watch: false,
  fleet: undefined,
  workers: 1,
  alwaysForks: false,
  maxConnections: undefined,
  renderLimit: 400,
  renderWaitMs: 10_000,
  memoryBytes: 256 * 1024 * 1024,
  compress: false,
  info: false,
  cacheStatus: false,
  logLevel: undefined,
  logFile: undefined,
  logFormat: 'dispatcher',
  // The idle time is longer than a load balancer's usual 60 s, so that the load balancer closes first.
  timeouts: { headMs: 30_000, idleMs: 75_000, stallMs: 60_000, drainMs: 0, stopMs: 20_000 },
};

/** What a test may put in the place of the real thing. It reaches a worker only in the same process. */
export interface SystemHooks {
  readonly clock: Clock;
  readonly sink?: LineSink;
  readonly resolve?: Resolve;
}
