import { Readable } from 'node:stream';
import { Pool } from 'undici';
import { errorCode } from '../base/errors.ts';
import { hostAndPort } from '../http/address.ts';
import type { Reply } from '../http/message.ts';
import { Connector, type Endpoint, type Network } from './connector.ts';
import { Exchange } from './exchange.ts';
import type { HeldBody } from './held-body.ts';
import { SocketWatch } from './socket-watch.ts';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);
const KEEP_ALIVE_MS = 4000;
/** A request that must not be sent twice gets only a connection too recently used to have been closed as idle. */
const BRIEF_KEEP_ALIVE_MS = 100;
const MAX_RESPONSE_HEAD_BYTES = 64 * 1024;

export interface Outgoing {
  readonly method: string;
  readonly target: string;
  /** Name, value, name, value. */
  readonly headers: readonly string[];
  readonly body: HeldBody | undefined;
}

export function canRepeat({ method, body }: Outgoing): boolean {
  return IDEMPOTENT.has(method) && (body?.canResend ?? true);
}

/** The connections to one server. */
export class Upstream {
  readonly connector: Connector;
  private readonly pool: Pool;
  private briefPool: Pool | undefined;
  /** Errors of connections that had already carried an answer. */
  private readonly afterUse = new WeakSet<Error>();

  constructor(
    readonly endpoint: Endpoint,
    private readonly network: Network,
  ) {
    this.connector = new Connector(endpoint, network);
    this.pool = this.makePool(network.keepAliveMs || KEEP_ALIVE_MS);
  }

  /** Throws `ConnectError`, `ReceiveTimeout`, or whatever broke the connection. */
  send(outgoing: Outgoing): Promise<Reply> {
    if (IDEMPOTENT.has(outgoing.method))
      return this.sendOn(this.pool, outgoing).catch((error) => this.resend(outgoing, error));
    this.briefPool ??= this.makePool(BRIEF_KEEP_ALIVE_MS);
    return this.sendOn(this.briefPool, outgoing);
  }

  /** Breaks off requests under way. Idle connections need no closing: they time out. */
  async destroy(): Promise<void> {
    await Promise.allSettled([this.pool.destroy(), this.briefPool?.destroy()]);
  }

  /** A kept-alive connection that the server closed meanwhile is no failure. Its neighbours may be as dead. */
  private resend(outgoing: Outgoing, error: Error): Promise<Reply> {
    const closed = ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'].includes(errorCode(error) ?? '');
    if (!closed || !this.afterUse.has(error) || !canRepeat(outgoing)) throw error;
    const fresh = this.makePool(BRIEF_KEEP_ALIVE_MS);
    const reply = this.sendOn(fresh, outgoing);
    fresh.close().catch(() => {});
    return reply;
  }

  private sendOn(pool: Pool, { method, target, headers, body }: Outgoing): Promise<Reply> {
    const { endpoint, network } = this;
    const options = {
      method,
      path: target,
      headers: [...headers],
      body: body ? Readable.from(body.open(), { objectMode: false, highWaterMark: 0 }) : null,
      reset: endpoint.alwaysResolve || network.keepAliveMs === 0,
      // Fixed, or undici would take it from `Host`, and connect anew for each site.
      servername: endpoint.secure ? 'render' : undefined,
    };
    return new Promise((resolve, reject) => {
      pool.dispatch(options, new Exchange(method, endpoint.receiveTimeoutMs, network.clock, resolve, reject));
    });
  }

  private makePool(keepAliveMs: number): Pool {
    const { secure, hostname, port } = this.endpoint;
    return new Pool(`${secure ? 'https' : 'http'}://${hostAndPort(hostname, port)}`, {
      connect: (_, done) => {
        this.connector.open().then(
          (socket) => {
            new SocketWatch(socket, this.afterUse);
            done(null, socket);
          },
          (error) => done(error, null),
        );
      },
      headersTimeout: 0,
      bodyTimeout: 0,
      keepAliveTimeout: keepAliveMs,
      keepAliveMaxTimeout: keepAliveMs,
      maxHeaderSize: MAX_RESPONSE_HEAD_BYTES,
    });
  }
}
