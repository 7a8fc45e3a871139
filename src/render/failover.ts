import { sleep, within } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import { HeaderList } from '../http/headers.ts';
import { discard, errorReply, type Reply } from '../http/message.ts';
import type { Balancer } from './balancer.ts';
import { ConnectError } from './connector.ts';
import { ReceiveTimeout } from './exchange.ts';
import type { Render } from './render.ts';
import { canRepeat, type Outgoing } from './upstream.ts';

/** How long a round waits for probes when every render is down. A render that is back answers well within it. */
const PROBE_WAIT_MS = 250;
const HEALTH_CHECK_MS = 10_000;

export interface Errand {
  readonly outgoing: Outgoing;
  /** The decoded path, which decides the category. */
  readonly path: string;
  /** The render that the visitor's cookie names. */
  readonly sticky?: string | undefined;
  /** One round only: there is something better to do than to wait. */
  readonly impatient?: boolean;
  /** False once nobody waits for the answer. */
  readonly isWanted?: () => boolean;
}

export interface Sent {
  readonly reply: Reply;
  readonly render: Render | undefined;
  /** Set when the reply is ours, for want of one from a render. */
  readonly failure?: 'failed' | 'abandoned';
}

/** How one attempt ended: for good, or with an answer to fall back on, or without reaching the render. */
type Attempt = { readonly sent: Sent; readonly final: boolean } | undefined;

function failed(status: number, render?: Render): Sent {
  return { reply: errorReply(status), render, failure: 'failed' };
}

async function isHealthy({ farm, network }: Balancer, render: Render, { headers }: Outgoing): Promise<boolean> {
  const target = farm.healthCheck.url;
  if (target === undefined) return true;
  const host = new HeaderList(headers).filter((key) => key === 'host').flat;
  const check = render.upstream.send({ method: 'GET', target, headers: host, body: undefined }).then(
    (reply) => {
      discard(reply.body);
      return reply.status < 500;
    },
    () => false,
  );
  return (await within(network.clock, HEALTH_CHECK_MS, check)) ?? false;
}

async function attempt(balancer: Balancer, render: Render, category: number, outgoing: Outgoing): Promise<Attempt> {
  const { farm, notify } = balancer;
  const { clock } = balancer.network;
  const penalize = (): void => render.penalize(category, farm.unavailablePenaltyTenths * 100, clock.now());
  const startedAt = clock.now();
  render.inFlight++;
  try {
    const reply = await render.upstream.send(outgoing);
    const now = clock.now();
    const sent = { reply, render };
    if (reply.status < 500 || (reply.status !== 503 && (await isHealthy(balancer, render, outgoing)))) {
      render.record(category, now - startedAt, now);
      return { sent, final: true };
    }
    penalize();
    // A 503 says that nothing was done. After any other error a form may have been acted on.
    const mayResend = reply.status === 503 ? (outgoing.body?.canResend ?? true) : canRepeat(outgoing);
    return { sent, final: !(farm.failover && mayResend) };
  } catch (error) {
    if (outgoing.body?.broken) return { sent: { ...failed(400, render), failure: 'abandoned' }, final: true };
    penalize();
    if (error instanceof ConnectError) {
      render.markDown(error.message);
      return undefined;
    }
    notify('warn', `${render.description} failed: ${describeError(error)}`, `failed ${render.description}`);
    if (!(error instanceof ReceiveTimeout)) return { sent: failed(502, render), final: !canRepeat(outgoing) };
    render.record(category, clock.now() - startedAt, clock.now());
    return { sent: failed(504, render), final: true };
  } finally {
    render.inFlight--;
  }
}

/** Gives renders that are down a moment to show that they are back, if there is no other. */
export async function awaitRecovery({ renders, network }: Balancer): Promise<void> {
  if (renders.length === 0 || renders.some((render) => !render.down)) return;
  await within(network.clock, PROBE_WAIT_MS, Promise.all(renders.map((render) => render.probe())));
}

/** Gets an answer from one of the farm's renders. Each is tried once a round; only failed connections earn more rounds. */
export async function sendToFarm(balancer: Balancer, errand: Errand): Promise<Sent> {
  const { farm, network, renders } = balancer;
  const category = balancer.categoryOf(errand.path);
  const rounds = errand.impatient || renders.length === 0 ? 1 : farm.numberOfRetries;
  const isWanted = errand.isWanted ?? ((): boolean => true);
  for (let round = 1; ; round++) {
    if (renders.every((render) => render.down)) await awaitRecovery(balancer);
    const tried: Render[] = [];
    let fallback: Sent | undefined;
    for (
      let render = balancer.choose(category, errand.sticky, tried);
      render;
      render = balancer.choose(category, errand.sticky, tried)
    ) {
      tried.push(render);
      const result = await attempt(balancer, render, category, errand.outgoing);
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
    if (!isWanted()) return { ...failed(502), failure: 'abandoned' };
  }
}
