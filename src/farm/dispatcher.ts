// The steps of the Dispatcher module, in order: choose the farm, flush or filter, then the cache or the render.
// `predict.ts` follows the same steps for the commands that work offline.

import { whenReady } from '../base/promises.ts';
import { cacheName } from '../cache/layout/slot.ts';
import type { DispatcherConfig, FarmConfig } from '../config/any/model.ts';
import { internalHeadersOf } from '../config/any/model.ts';
import { type Answer, errorReply, type Reply, type Request, withHeaders } from '../http/message.ts';
import { REASONS } from '../http/reasons.ts';
import type { NextStage } from '../http/stages.ts';
import type { Network } from '../render/connector.ts';
import { anonymousStatus } from './access/session-proof.ts';
import type { Vanity } from './access/vanity.ts';
import { CacheRequest } from './cache-request.ts';
import { judgeHeaders } from './cacheable.ts';
import { type Decision, decide } from './decide.ts';
import { Farm, type Services } from './farm.ts';
import { answerFlush, isFlush } from './flush.ts';

const NOT_FOUND = errorReply(404);

/** One `dispatcher.any` at work. */
export class Dispatcher {
  readonly farms: ReadonlyMap<FarmConfig, Farm>;

  constructor(
    private readonly config: DispatcherConfig,
    private readonly services: Services,
    network: Network,
  ) {
    const vanities = new Map<string, Vanity>();
    this.farms = new Map(config.farms.map((farm) => [farm, new Farm(farm, services, network, vanities)]));
  }

  /** The first stage decides on the farm, the filter and caching. The second flushes, or asks the cache or the render. */
  handle(asked: Request): NextStage {
    const request = withoutConnectionHeaders(asked);
    const decision = decide(this.config, request);
    return () => this.answer(decision, request);
  }

  private answer(decision: Decision, request: Request): Answer {
    const farm = this.farmOf(decision, request);
    const answer = isFlush(request)
      ? answerFlush(farm, request, (propagated) => filterAndServe(farm, decision, propagated))
      : withoutInternalHeaders(farm, filterAndServe(farm, decision, request));
    const wantsInfo = (farm.config.info || this.services.info) && request.headers.has('x-dispatcher-info');
    return wantsInfo ? whenReady(answer, (reply) => withInfo(request, reply)) : answer;
  }

  private farmOf({ choice }: Decision, { host, notes, url }: Request): Farm {
    const farm = this.farms.get(choice.farm);
    if (!farm) throw new Error('the chosen farm is not of this configuration');
    notes.farm = farm.name;
    notes.target = url.target;
    if (choice.by === 'fallback') {
      this.services.notify('warn', `no farm lists the host "${host.name}", so ${farm.name} takes it`, 'fallback-farm');
    }
    return farm;
  }
}

/**
 * Removes the headers that `Connection` names. The render will not get them, so the cache key must not depend on them.
 */
function withoutConnectionHeaders(request: Request): Request {
  const headers = request.headers.withoutConnectionHeaders();
  return headers === request.headers ? request : { ...request, headers };
}

function filterAndServe(farm: Farm, decision: Decision, request: Request): Answer {
  const { allowed, by, rule } = decision.filter;
  request.notes.filterRule = rule;
  if (allowed) return serveAllowed(farm, decision, request);
  return whenReady(by !== 'statfile' && (farm.vanity?.allows(request) ?? false), (isVanity) => {
    if (isVanity) return serveAllowed(farm, decision, request);
    request.notes.outcome = 'blocked';
    return NOT_FOUND;
  });
}

function serveAllowed(farm: Farm, { caching, isProtected }: Decision, request: Request): Answer {
  request.notes.cacheRule = caching.rule;
  if (farm.cdn && (request.method === 'GET' || request.method === 'HEAD'))
    request.notes.cdn = farm.cdn.begin(caching.cacheable ? caching.slot.plainKey : cacheName(request.url.path));
  if (!caching.cacheable) return farm.pass(request, caching.reason);
  const uncacheableReason = judgeHeaders(farm.config, request);
  if (uncacheableReason) return farm.pass(request, uncacheableReason);
  const { sessions } = farm;
  const cacheRequest = new CacheRequest(farm, request, caching.slot, isProtected);
  if (!sessions) return cacheRequest.run();
  const session = sessions.find(request);
  if (typeof session === 'string') return farm.pass(request, session);
  if (!sessions.renew(session)) return farm.pass(request, 'no-session');
  if (session.state === 'session') return cacheRequest.run();
  return anonymousStatus(farm, request, 'guest').then((status) =>
    status === 200 ? cacheRequest.run() : farm.pass(request, 'no-session'),
  );
}

/**
 * Removes the headers that the render meant for us. An answer that is not a promise comes from the cache, which stores
 * only the headers that `/headers` lists.
 */
function withoutInternalHeaders({ config }: Farm, answer: Answer): Answer {
  if (!(answer instanceof Promise)) return answer;
  return answer.then((reply) => withHeaders(reply, reply.headers.without(...internalHeadersOf(config.cache))));
}

function withInfo({ notes }: Request, reply: Reply): Reply {
  return notes.reason ? withHeaders(reply, reply.headers.set('X-Cache-Info', REASONS[notes.reason])) : reply;
}
