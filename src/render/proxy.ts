import { LRUCache } from 'lru-cache';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { HeaderList } from '../http/headers.ts';
import { errorReply, NO_BODY, type Reply, type Request } from '../http/message.ts';
import { ConnectError, type Network } from './connector.ts';
import { ReceiveTimeout } from './exchange.ts';
import { HeldBody } from './held-body.ts';
import { Upstream } from './upstream.ts';

const CONNECT_TIMEOUT_MS = 10_000;
const RECEIVE_TIMEOUT_MS = 300_000;

/** The servers that Apache's proxy rules name. They are asked once, with no balancing and no cache. */
export class Proxies {
  private readonly upstreams = new LRUCache<string, Upstream>({ max: 256 });

  constructor(
    private readonly network: Network,
    private readonly notify: Notify,
  ) {}

  /** `request.headers` are sent as they are. */
  async send(origin: string, target: string, request: Request): Promise<Reply> {
    const { method, headers, body, journal } = request;
    const upstream = this.upstreamOf(origin);
    journal.render = origin.replace(/.*\//, '');
    if (request.purpose === 'websocket') {
      const { hostname, port } = upstream.endpoint;
      return {
        status: 101,
        headers: HeaderList.EMPTY,
        body: NO_BODY,
        tunnel: { hostname, port, tls: upstream.connector.tls, target, headers },
      };
    }
    try {
      return await upstream.send({ method, target, headers: headers.flat, body: body && new HeldBody(body) });
    } catch (error) {
      this.notify('warn', `the proxy request to ${origin} failed: ${describeError(error)}`, `proxy ${origin}`);
      return errorReply(error instanceof ConnectError ? 503 : error instanceof ReceiveTimeout ? 504 : 502);
    }
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.upstreams.values()].map((upstream) => upstream.destroy()));
  }

  private upstreamOf(origin: string): Upstream {
    const known = this.upstreams.get(origin);
    if (known) return known;
    const url = new URL(origin);
    const secure = url.protocol === 'https:';
    const address = {
      hostname: url.hostname.replace(/^\[|\]$/g, ''),
      port: Number(url.port) || (secure ? 443 : 80),
      secure,
    };
    const timeouts = { connectTimeoutMs: CONNECT_TIMEOUT_MS, receiveTimeoutMs: RECEIVE_TIMEOUT_MS };
    // The renders' authorities and client certificate are not for other servers.
    const upstream = new Upstream(
      { ...address, ...timeouts, ipv4: false, alwaysResolve: false },
      { ...this.network, tls: {} },
    );
    this.upstreams.set(origin, upstream);
    return upstream;
  }
}
