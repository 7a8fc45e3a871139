// Sends a request to a farm's renders, with retries, failover and health checks.

import { Cancellation } from '../base/cancellation.ts';
import { sleep, within } from '../base/clock.ts';
import { describeError, errorCode } from '../base/errors.ts';
import { HeaderList } from '../http/headers.ts';
import { discard, errorReply, failureReply, type Reply, VISITOR_LEFT } from '../http/message.ts';
import { Abandoned, RenderBusy } from './admission/render-queue.ts';
import type { Balancer } from './balancer.ts';
import { ConnectError } from './connector.ts';
import type { Render } from './render.ts';
import { ReceiveTimeout } from './response-reader.ts';
import { canRepeat, type Outgoing } from './upstream.ts';

/** How long a round waits for probes when every render is down. A render that is back answers well within it. */
const PROBE_WAIT_MS = 250;
const HEALTH_CHECK_MS = 10_000;

export interface RenderRequest {
  readonly outgoing: Outgoing;
  /** The decoded path, which decides the category. */
  readonly path: string;
  /** The render that the visitor's cookie names. */
  readonly sticky?: string | undefined;
  /** Try each render only once, with no `/numberOfRetries`. Set it when there is a fallback, such as a stale copy. */
  readonly triesOnce?: boolean;
}

export interface Sent {
  readonly reply: Reply;
  readonly render: Render | undefined;
  /** Set when the reply is ours, for want of one from a render. */
  readonly failure?: 'failed' | 'abandoned';
}

/** `final` means that no other render is tried. Undefined means that this one could not be reached. */
type AttemptResult = { readonly sent: Sent; readonly final: boolean } | undefined;

function failed(status: number, render?: Render): Sent {
  return { reply: failureReply(status), render, failure: 'failed' };
}

const abandoned = (render?: Render): Sent => ({ reply: errorReply(VISITOR_LEFT), render, failure: 'abandoned' });

async function isHealthy({ farm, network }: Balancer, render: Render, { headers }: Outgoing): Promise<boolean> {
  const target = farm.healthCheck.url;
  if (target === undefined) return true;
  const host = new HeaderList(headers).filter((key) => key === 'host').flat;
  const abort = new Cancellation();
  const check = render.upstream.send({ method: 'GET', target, headers: host, body: undefined, abort }).then(
    (reply) => {
      discard(reply.body);
      return reply.status < 500;
    },
    () => false,
  );
  const result = await within(network.clock, HEALTH_CHECK_MS, check);
  abort.cancel();
  return result ?? false;
}

async function attempt(
  balancer: Balancer,
  render: Render,
  category: number,
  { outgoing, path }: RenderRequest,
): Promise<AttemptResult> {
  const { farm, notify } = balancer;
  const { clock } = balancer.network;
  const penalize = (): void => render.penalize(category, farm.unavailablePenaltyTenths * 100, clock.now());
  const stopwatch = { startedAt: 0 };
  const elapsedMs = (): number => clock.monotonic() - stopwatch.startedAt;
  render.inFlight++;
  try {
    const reply = await render.upstream.send(outgoing, stopwatch);
    const tookMs = elapsedMs();
    const sent = { reply, render };
    const keepsFailing = render.keepsFailing(category, reply.status, path);
    if (reply.status < 500 || (reply.status !== 503 && (await isHealthy(balancer, render, outgoing)))) {
      // If all renders fail, the pages are at fault.
      if (keepsFailing && balancer.hasWorkingRender(category)) {
        // Errors come quickly, so by its response time a broken render would get nearly all requests.
        penalize();
        const errors = `answers one path after another of a /statistics category with an error, the last with ${reply.status}`;
        notify(
          'warn',
          `${render.description} ${errors}, so /unavailablePenalty applies`,
          `errors ${render.description}`,
        );
      } else render.record(category, tookMs, clock.now());
      return { sent, final: true };
    }
    penalize();
    // A 503 says that nothing was done. After any other error a form may have been acted on.
    const mayResend = reply.status === 503 ? (outgoing.body?.canResend ?? true) : canRepeat(outgoing);
    const failsOver = farm.failover && mayResend;
    if (failsOver || reply.status !== 503) {
      const cause = reply.status === 503 ? '503' : `${reply.status}, and its /health_check failed`;
      const result = failsOver ? ', so any other render is asked' : '';
      notify('warn', `${render.description} answered ${cause}${result}`, `unavailable ${render.description}`);
    }
    return { sent, final: !failsOver };
  } catch (error) {
    if (outgoing.body?.broken || error instanceof Abandoned) return { sent: abandoned(render), final: true };
    if (error instanceof RenderBusy) return { sent: failed(503, render), final: true };
    // Only a stop of this server destroys the connections to a render.
    if (errorCode(error) === 'UND_ERR_DESTROYED') return { sent: failed(502, render), final: true };
    penalize();
    if (error instanceof ConnectError) {
      render.markDown(error.message);
      return undefined;
    }
    const topic = `${error instanceof ReceiveTimeout ? 'timeout' : 'failed'} ${render.description}`;
    const hint = render.upstream.mayHaveRefusedCertificate(error)
      ? '. If that always happens, it may want a client certificate that it trusts (--render-cert)'
      : '';
    notify('warn', `${render.description} failed: ${describeError(error)}${hint}`, topic);
    if (!(error instanceof ReceiveTimeout)) return { sent: failed(502, render), final: !canRepeat(outgoing) };
    render.record(category, elapsedMs(), clock.now());
    return { sent: failed(504, render), final: true };
  } finally {
    render.inFlight--;
  }
}

/** Gives renders that are down a moment to show that they are back, if there is no other. */
async function awaitRecovery({ renders, network }: Balancer): Promise<void> {
  if (renders.length === 0 || renders.some((render) => !render.down)) return;
  await within(network.clock, PROBE_WAIT_MS, Promise.all(renders.map((render) => render.probe())));
}

/** Gets an answer from one of the farm's renders. Each is tried once a round; only failed connections earn more rounds. */
export async function sendToFarm(balancer: Balancer, request: RenderRequest): Promise<Sent> {
  const { farm, network, renders } = balancer;
  const category = balancer.categoryOf(request.path);
  const rounds = request.triesOnce || renders.length === 0 ? 1 : farm.numberOfRetries;
  const isWanted = request.outgoing.isWanted ?? ((): boolean => true);
  for (let round = 1; ; round++) {
    if (renders.every((render) => render.down)) await awaitRecovery(balancer);
    const tried: Render[] = [];
    let fallback: Sent | undefined;
    for (
      let render = balancer.choose(category, request.sticky, tried);
      render;
      render = balancer.choose(category, request.sticky, tried)
    ) {
      tried.push(render);
      const result = await attempt(balancer, render, category, request);
      // A render's own error page is worth more than ours.
      if (result && !(result.sent.failure && fallback && !result.final)) {
        if (fallback) discard(fallback.reply.body);
        fallback = result.sent;
      }
      if (result?.final || !isWanted()) break;
    }
    if (fallback) return fallback;
    if (round >= rounds && isWanted()) return failed(502);
    if (isWanted()) await sleep(network.clock, farm.retryDelaySeconds * 1000);
    if (!isWanted()) return abandoned();
  }
}
