import { LRUCache } from 'lru-cache';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { errorReply, failureReply, type Reply, type Request, VISITOR_LEFT } from '../http/message.ts';
import { Abandoned, RenderBusy } from './admission/render-queue.ts';
import { ConnectError, type Network } from './connector.ts';
import { HeldBody } from './held-body.ts';
import { ReceiveTimeout } from './response-reader.ts';
import { onBehalfOf, Upstream } from './upstream.ts';

/** Where a proxy rule sends a request. */
export interface ProxyDestination {
  readonly origin: string;
  readonly target: string;
  /** The URL of a forward proxy through which to reach it. */
  readonly via: string | undefined;
  readonly timeouts: {
    readonly connectMs: number;
    /** For each silence of the server, so that a steady download is never cut. */
    readonly silenceMs: number;
  };
}

function addressOf(origin: string): { hostname: string; port: number; secure: boolean } {
  const { protocol, hostname, port } = new URL(origin);
  const secure = protocol === 'https:';
  return { hostname: hostname.replace(/^\[|\]$/g, ''), port: Number(port) || (secure ? 443 : 80), secure };
}

/** The servers that Apache's proxy rules name. They are asked once, with no balancing and no cache. */
export class Proxies {
  private readonly upstreams = new LRUCache<string, Upstream>({ max: 256 });

  constructor(
    private readonly network: Network,
    private readonly notify: Notify,
  ) {}

  /** `request.headers` are sent as they are. */
  async send(destination: ProxyDestination, request: Request): Promise<Reply> {
    const { origin, target } = destination;
    const { method, headers, notes } = request;
    const body = request.body && new HeldBody(request.body);
    notes.render = origin.replace(/.*\//, '');
    try {
      return await this.upstreamOf(destination).send({
        method,
        // A forward proxy is given the whole URL, unless it only carries a tunnel.
        target: destination.via && origin.startsWith('http:') ? origin + target : target,
        headers: headers.flat,
        body,
        ...onBehalfOf(request),
      });
    } catch (error) {
      if (body?.broken || error instanceof Abandoned) return errorReply(VISITOR_LEFT);
      if (error instanceof RenderBusy) return failureReply(503);
      this.notify('warn', `the proxy request to ${origin} failed: ${describeError(error)}`, `proxy ${origin}`);
      return errorReply(error instanceof ConnectError ? 503 : error instanceof ReceiveTimeout ? 504 : 502);
    }
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.upstreams.values()].map((upstream) => upstream.destroy()));
  }

  private upstreamOf({ origin, via, timeouts: { connectMs, silenceMs } }: ProxyDestination): Upstream {
    const key = `${origin} ${via} ${connectMs} ${silenceMs}`;
    const known = this.upstreams.get(key);
    if (known) return known;
    const address = { ...addressOf(origin), via: via === undefined ? undefined : addressOf(via) };
    const timeouts = { connectTimeoutMs: connectMs, receiveTimeoutMs: silenceMs, limitsSilence: true };
    // The renders' authorities and client certificate are not for other servers.
    const upstream = new Upstream(
      { ...address, ...timeouts, ipv4: false, alwaysResolve: false },
      { ...this.network, tls: {} },
    );
    this.upstreams.set(key, upstream);
    return upstream;
  }
}
