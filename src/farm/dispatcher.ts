import { whenReady } from '../base/promises.ts';
import { cacheName } from '../cache/store/slot.ts';
import type { CacheConfig, DispatcherConfig, FarmConfig } from '../config/any/model.ts';
import { keyHeadersOf } from '../config/any/model.ts';
import { REASONS } from '../http/journal.ts';
import { type Answer, errorReply, type Reply, type Request, withHeaders } from '../http/message.ts';
import type { Network } from '../render/connector.ts';
import { judgeHeaders } from './cacheable.ts';
import { Farm, type Services } from './farm.ts';
import { answerFlush, isFlush } from './flush.ts';
import { type Judgement, judge } from './judge.ts';
import { Visit } from './visit.ts';

const NOT_FOUND = errorReply(404);

/** One `dispatcher.any` at work. */
export class Dispatcher {
  readonly farms: ReadonlyMap<FarmConfig, Farm>;

  constructor(
    private readonly config: DispatcherConfig,
    private readonly services: Services,
    network: Network,
  ) {
    this.farms = new Map(config.farms.map((farm) => [farm, new Farm(farm, services, network)]));
  }

  /** The path of a request: choose the farm, flush, filter, decide on caching, then the cache or the render. */
  handle(asked: Request): Answer {
    const request = withoutNominated(asked);
    const judgement = judge(this.config, request);
    const farm = this.farmOf(judgement, request);
    const answer = isFlush(request)
      ? answerFlush(farm, request, (propagated) => filter(farm, judgement, propagated))
      : withoutInternalHeaders(farm, filter(farm, judgement, request));
    const wantsInfo = (farm.config.info || this.services.info) && request.headers.has('x-dispatcher-info');
    return wantsInfo ? whenReady(answer, (reply) => withInfo(request, reply)) : answer;
  }

  private farmOf({ choice }: Judgement, { host, journal, url }: Request): Farm {
    const farm = this.farms.get(choice.farm);
    if (!farm) throw new Error('the chosen farm is not of this configuration');
    journal.farm = farm.name;
    journal.target = url.target;
    if (choice.by === 'fallback') {
      this.services.notify('warn', `no farm lists the host "${host.name}", so ${farm.name} takes it`, 'fallback-farm');
    }
    return farm;
  }
}

/** The farm must decide by the very headers that the render gets, or an answer could be stored under the wrong key. */
function withoutNominated(request: Request): Request {
  const headers = request.headers.withoutNominated();
  return headers === request.headers ? request : { ...request, headers };
}

function filter(farm: Farm, judgement: Judgement, request: Request): Answer {
  const { allowed, by, rule } = judgement.filter;
  request.journal.filterRule = rule;
  if (allowed) return serve(farm, judgement, request);
  return whenReady(by !== 'statfile' && (farm.vanity?.allows(request) ?? false), (isVanity) => {
    if (isVanity) return serve(farm, judgement, request);
    request.journal.outcome = 'blocked';
    return NOT_FOUND;
  });
}

function serve(farm: Farm, { caching, isProtected }: Judgement, request: Request): Answer {
  request.journal.cacheRule = caching.rule;
  if (farm.cdn && (request.method === 'GET' || request.method === 'HEAD'))
    request.journal.addKeys = farm.cdn.begin(caching.cacheable ? caching.slot.plainKey : cacheName(request.url.path));
  if (!caching.cacheable) return farm.pass(request, caching.reason);
  const objection = judgeHeaders(farm.config, request);
  if (objection) return farm.pass(request, objection);
  const { sessions } = farm;
  const visit = new Visit(farm, request, caching.slot, isProtected);
  if (!sessions) return visit.run();
  const state = sessions.stateOf(request);
  if (state !== 'session' && state !== 'guest') return farm.pass(request, state);
  sessions.renew(request, state);
  if (state === 'session') return visit.run();
  return farm
    .askAnonymously(request)
    .then((status) => (status === 200 ? visit.run() : farm.pass(request, 'no-session')));
}

/** Removes the headers that the render meant for us. A hit, which is never a promise, has only those of `/headers`. */
function withoutInternalHeaders({ config }: Farm, answer: Answer): Answer {
  if (!(answer instanceof Promise)) return answer;
  return answer.then((reply) => withHeaders(reply, reply.headers.without(...internalHeaders(config.cache))));
}

export function internalHeaders(cache: CacheConfig): string[] {
  const { tagHeader, headers } = cache;
  return tagHeader === undefined || [...headers, ...keyHeadersOf(cache)].includes(tagHeader)
    ? ['dispatcher']
    : ['dispatcher', tagHeader];
}

function withInfo({ journal }: Request, reply: Reply): Reply {
  return journal.reason ? withHeaders(reply, reply.headers.set('X-Cache-Info', REASONS[journal.reason])) : reply;
}
