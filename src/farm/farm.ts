import type { Clock } from '../base/clock.ts';
import { remember } from '../base/memo.ts';
import type { Notify } from '../base/notify.ts';
import type { TaskQueue } from '../base/task-queue.ts';
import type { TimeSlice } from '../base/time-slice.ts';
import type { Cache } from '../cache/cache.ts';
import type { FlushOrder } from '../cache/flush/plan.ts';
import { digestOf } from '../cache/layout/digest.ts';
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
import { type AccessCheck, onBehalfOf } from '../render/upstream.ts';
import { updateSession } from './access/session-proof.ts';
import { Sessions } from './access/sessions.ts';
import { Vanity, vanityKey } from './access/vanity.ts';
import { CdnHeaders, noteRenderSources } from './cdn-headers.ts';
import type { RoutedRequest } from './refetch.ts';

const SWEEP_SESSIONS_EVERY_MS = 60_000;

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
  /** Takes such a request through Apache's rules only. Undefined if there are none, or they send it to no farm. */
  routeToFarm(request: Request): Promise<RoutedRequest | undefined>;
  /** The caches of all farms, whose docroots may nest. */
  caches(): readonly CacheConfig[];
  /** Whether the current configuration has a farm with the same name, docroot, invalidation settings and protection. */
  hasFarmLike(farm: FarmConfig): boolean;
  /** Whether the current configuration has a farm with `/auth_checker` or `/sessionmanagement`. */
  hasProtectedFarm(): boolean;
  onFlush(event: FlushEvent): void;
}

/** A farm at work: its renders, its sessions and its vanity URLs. */
export class Farm {
  readonly name: string;
  /** Changes with the addresses of its renders. */
  readonly rendersId: string;
  readonly balancer: Balancer;
  readonly sessions: Sessions | undefined;
  readonly vanity: Vanity | undefined;
  readonly cdn: CdnHeaders | undefined;
  private cancelSweep: (() => void) | undefined;
  private isRetired = false;

  constructor(
    readonly config: FarmConfig,
    readonly services: Services,
    network: Network,
    /** Shared by the farms of one configuration, so that those which ask for the same list fetch and hold it once. */
    vanities: Map<string, Vanity>,
  ) {
    const { notify } = services;
    this.name = nameOf(config);
    const addresses = config.renders.map(({ hostname, port, secure }) => `${hostname} ${port} ${secure}`);
    this.rendersId = digestOf(addresses.sort().join());
    this.balancer = new Balancer(config, network, notify);
    const { vanityUrls } = config;
    this.vanity = vanityUrls && remember(vanities, vanityKey(config), () => new Vanity(vanityUrls, this.balancer));
    this.cdn =
      config.cache.cdn.length > 0
        ? new CdnHeaders(config, services.cache.store.cacheClock, (keys) => services.cache.purgeCdn(this.name, keys))
        : undefined;
    this.sessions =
      config.sessionManagement &&
      new Sessions(config.sessionManagement, this.name, services.clock, services.cache.store.cacheClock, notify);
    if (this.sessions) this.sweepLater();
  }

  /**
   * Whether a reload has removed the farm, or changed which flushes reach its pages or how they are protected. A request
   * that began before then still holds it, and must start neither a fill nor a flush through it.
   */
  get isSuperseded(): boolean {
    return this.isRetired && !this.services.hasFarmLike(this.config);
  }

  /** False if the cache may by now hold pages that this farm would not know to protect. */
  get mayReadCache(): boolean {
    return !(this.isSuperseded && this.services.hasProtectedFarm());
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
    const sent = await sendToFarm(this.balancer, {
      outgoing,
      path: url.decodedPath,
      sticky,
      triesOnce: triesOnce || notes.isForErrorPage,
    });
    notes.render = sent.render?.name;
    if (this.cdn) noteRenderSources(this, request, sent.reply);
    if (sent.failure || !sent.render) return sent;
    if (ticket) await updateSession(this, ticket, request, sent.reply.status);
    // A visitor must not be tied to a render that is still starting.
    if (!sticks || sent.render.name === sticky || sent.reply.status === 503) return sent;
    return { ...sent, reply: withRenderCookie(config, request, sent.reply, sent.render.name) };
  }

  /** Answers from a render, leaving the cache alone. */
  async pass(request: Request, reason: Reason): Promise<Reply> {
    request.notes.outcome = 'none';
    request.notes.reason = reason;
    return (await this.ask(request, 'pass', false)).reply;
  }

  /**
   * Sends a HEAD of our own with the visitor's headers. It tries each render once, since the visitor's request will go
   * through all rounds if none answers. `path` decides the category.
   */
  async askHead(request: Request, target: string, path: string, check: AccessCheck): Promise<Sent> {
    const headers = forwardedHeaders(request, this.config.clientHeaders, 'whole');
    const demand = { ...onBehalfOf(request), isWebSocket: false };
    const outgoing = { method: 'HEAD', target, headers, body: undefined, check, ...demand };
    const sent = await sendToFarm(this.balancer, { outgoing, path, sticky: namedRender(request), triesOnce: true });
    discard(sent.reply.body);
    return sent;
  }

  /** Stops its background work. Requests under way go on. */
  retire(): void {
    this.isRetired = true;
    this.balancer.stopProbing();
    this.vanity?.stop();
    this.cancelSweep?.();
  }

  async destroy(): Promise<void> {
    this.retire();
    await Promise.all(this.balancer.renders.map(({ upstream }) => upstream.destroy()));
  }

  private sweepLater(): void {
    this.cancelSweep = this.services.clock.after(SWEEP_SESSIONS_EVERY_MS, () => {
      this.sweepLater();
      void this.sessions?.sweep();
    });
  }
}
