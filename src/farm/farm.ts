import type { Clock } from '../base/clock.ts';
import type { Notify } from '../base/notify.ts';
import type { TaskQueue } from '../base/task-queue.ts';
import type { TimeSlice } from '../base/time-slice.ts';
import type { Cache } from '../cache/cache.ts';
import { dependenciesOf } from '../cache/fill/dependencies.ts';
import type { FlushOrder } from '../cache/flush/plan.ts';
import { packTags, parseTags } from '../cache/flush/tags.ts';
import { cacheName, Slot } from '../cache/layout/slot.ts';
import type { FlushResult } from '../cache/messages.ts';
import { type CacheConfig, type FarmConfig, nameOf } from '../config/any/model.ts';
import type { Handler, Reply, Request } from '../http/message.ts';
import { discard } from '../http/message.ts';
import type { Reason } from '../http/reasons.ts';
import { Balancer } from '../render/balancer.ts';
import type { Network } from '../render/connector.ts';
import { type Sent, sendToFarm } from '../render/failover.ts';
import { forwardedHeaders, type Intent } from '../render/forwarding.ts';
import { HeldBody } from '../render/held-body.ts';
import { isSticky, namedRender, withRenderCookie } from '../render/sticky.ts';
import { onBehalfOf } from '../render/upstream.ts';
import { Sessions, type SessionTicket } from './access/sessions.ts';
import { Vanity } from './access/vanity.ts';
import { CdnHeaders } from './cdn-headers.ts';

const SWEEP_SESSIONS_EVERY_MS = 60_000;
/**
 * The statuses with which AEM refuses an anonymous request for protected content. Other errors do not show that a page
 * is protected.
 */
const TURNED_AWAY = new Set([302, 303, 307, 401, 403, 404]);

export interface FlushEvent extends FlushOrder, FlushResult {
  readonly farm: string;
  readonly client: string;
}

/** What the farms of one worker share. It outlives a reload. */
export interface Services {
  /** `--info`. */
  readonly info: boolean;
  readonly cache: Cache;
  readonly clock: Clock;
  readonly notify: Notify;
  /** Spreads a burst of flushes over passes of the event loop. */
  readonly flushSlice: TimeSlice;
  readonly refetches: TaskQueue;
  readonly invalidateHandlers: TaskQueue;
  /** Sends a request of our own through the whole path. */
  readonly reenter: Handler;
  /** The caches of all farms, whose docroots may nest. */
  caches(): readonly CacheConfig[];
  onFlush(event: FlushEvent): void;
}

/** A farm at work: its renders, its sessions and its vanity URLs. */
export class Farm {
  readonly name: string;
  readonly balancer: Balancer;
  readonly sessions: Sessions | undefined;
  readonly vanity: Vanity | undefined;
  readonly cdn: CdnHeaders | undefined;
  private cancelSweep: (() => void) | undefined;

  constructor(
    readonly config: FarmConfig,
    readonly services: Services,
    network: Network,
  ) {
    const { notify } = services;
    this.name = nameOf(config);
    this.balancer = new Balancer(config, network, notify);
    this.vanity = config.vanityUrls && new Vanity(config.vanityUrls, this.balancer);
    this.cdn =
      config.cache.cdn.length > 0
        ? new CdnHeaders(config, services.cache.store.cacheClock, (keys) => services.cache.purge(this.name, keys))
        : undefined;
    this.sessions =
      config.sessionManagement &&
      new Sessions(config.sessionManagement, this.name, services.cache.store.cacheClock, notify);
    if (this.sessions) this.sweepLater();
  }

  /** Sends the visitor's request to a render. `triesOnce` allows one round of the renders only. */
  async ask(request: Request, intent: Intent, triesOnce: boolean, demand = onBehalfOf(request)): Promise<Sent> {
    const { config } = this;
    const { method, url, notes } = request;
    const headers = forwardedHeaders(request, config.clientHeaders, intent);
    const body = request.body && new HeldBody(request.body);
    const { isWebSocket, isWanted, abort } = demand;
    const outgoing = { method, target: url.target, headers, body, isWebSocket, isWanted, abort };
    const sticks = isSticky(config, url.decodedPath);
    const sticky = namedRender(request);
    notes.forwarded = headers;
    const ticket = this.sessions?.begin(request);
    const sent = await sendToFarm(this.balancer, { outgoing, path: url.decodedPath, sticky, triesOnce });
    notes.render = sent.render?.name;
    if (this.cdn) this.noteRenderSources(request, sent.reply);
    if (sent.failure || !sent.render) return sent;
    if (ticket) await this.updateSession(ticket, request, sent.reply.status);
    if (!sticks || sent.render.name === sticky) return sent;
    return { ...sent, reply: withRenderCookie(config, request, sent.reply, sent.render.name) };
  }

  /** Answers from a render, leaving the cache alone. */
  async pass(request: Request, reason: Reason): Promise<Reply> {
    request.notes.outcome = 'none';
    request.notes.reason = reason;
    return (await this.ask(request, 'pass', false)).reply;
  }

  /** The status that the render gives a HEAD of the URL without the session's credential; undefined if it gives none. */
  askAnonymously(request: Request): Promise<number | undefined> {
    return this.statusOfHead(this.sessions?.withoutCredential(request) ?? request);
  }

  /**
   * Notes the tags or statfiles of an answer from the render. The CDN may cache it even if we do not, so it needs keys.
   */
  private noteRenderSources({ notes, url }: Request, { status, headers }: Reply): void {
    const { cache } = this.config;
    const slot = new Slot(cache, cache.docroot ?? '', url.decodedPath, cacheName(url.path));
    notes.tags = packTags(parseTags(cache.tagHeader && headers.get(cache.tagHeader)));
    const { store } = this.services.cache;
    if (notes.tags !== '') notes.statfiles = [];
    // Only a 200 is stored, and so gets the statfile of its own folder.
    else
      notes.statfiles =
        status === 200
          ? dependenciesOf(slot, store).statfiles
          : store.statfilesInForce(store.freshness.governingStatfilesOf(slot));
  }

  private async statusOfHead(request: Request): Promise<number | undefined> {
    const headers = forwardedHeaders(request, this.config.clientHeaders, 'whole');
    const outgoing = {
      method: 'HEAD',
      target: request.url.target,
      headers,
      body: undefined,
      ...onBehalfOf(request),
      isWebSocket: false,
    };
    const { reply, failure } = await sendToFarm(this.balancer, {
      outgoing,
      path: request.url.decodedPath,
      sticky: namedRender(request),
      triesOnce: true,
    });
    discard(reply.body);
    return failure ? undefined : reply.status;
  }

  /** Stops its background work. Requests under way go on. */
  retire(): void {
    this.vanity?.stop();
    this.cancelSweep?.();
  }

  async destroy(): Promise<void> {
    this.retire();
    await Promise.all(this.balancer.renders.map(({ upstream }) => upstream.destroy()));
  }

  private async updateSession(ticket: SessionTicket, request: Request, status: number): Promise<void> {
    const { sessions } = this;
    if (status === 401 || status === 403) sessions?.end(ticket);
    if (!sessions || status !== 200) return;
    if (sessions.stateOf(request) === 'session') sessions.renew(request, 'session');
    // A HEAD says nothing about who may POST, or about a request with a body.
    else if ((request.method === 'GET' || request.method === 'HEAD') && !request.body) {
      const anonymous = await this.askAnonymously(request);
      if (anonymous === 200) sessions.open(ticket, 'guest');
      if (anonymous === undefined || !TURNED_AWAY.has(anonymous)) return;
      // Some servlets turn away every HEAD, whoever sends it.
      const isProof = anonymous === 401 || request.method === 'HEAD' || (await this.statusOfHead(request)) === 200;
      if (isProof) sessions.open(ticket, 'session');
    }
  }

  private sweepLater(): void {
    this.cancelSweep = this.services.clock.after(SWEEP_SESSIONS_EVERY_MS, () => {
      this.sweepLater();
      void this.sessions?.sweep();
    });
  }
}
