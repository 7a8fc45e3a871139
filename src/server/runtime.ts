import type { SecureContext } from 'node:tls';
import { Dispatcher } from '../farm/dispatcher.ts';
import type { Farm, Services } from '../farm/farm.ts';
import { compressing } from '../http/compress.ts';
import { errorReply, type Handler } from '../http/message.ts';
import type { Configuration } from '../load/load.ts';
import type { AccessLogs } from '../observe/access-logs.ts';
import type { Network, Resolve } from '../render/connector.ts';
import { Proxies } from '../render/proxy.ts';
import { secureContextOf } from '../site/modules/ssl.ts';
import { Site } from '../site/site.ts';
import type { Settings } from './settings.ts';

/** Flags win over the Dispatcher module's directives. */
function networkOf(
  { site }: Configuration,
  { renderTls }: Settings,
  { clock }: Services,
  resolve: Resolve | undefined,
): Network {
  const { keepAliveSeconds, renderTls: configured } = site?.options ?? {};
  const { cert, key } = renderTls.cert === undefined && configured ? configured : renderTls;
  const tls = {
    ca: renderTls.ca ?? configured?.ca,
    cert,
    key,
    checkName: renderTls.checkName ?? configured?.checkName,
  };
  return { clock, resolve, tls, keepAliveMs: keepAliveSeconds === undefined ? undefined : keepAliveSeconds * 1000 };
}

/** One configuration at work in one worker. A reload builds another, and swaps it in. */
export class Runtime {
  readonly handler: Handler;
  readonly farms: readonly Farm[];
  private readonly proxies: Proxies;
  private readonly extraPorts: readonly number[];

  constructor(
    readonly configuration: Configuration,
    settings: Settings,
    services: Services,
    logs: AccessLogs,
    resolve: Resolve | undefined,
  ) {
    const network = networkOf(configuration, settings, services, resolve);
    const dispatchers = new Map(
      configuration.dispatchers.map((config) => [config, new Dispatcher(config, services, network)]),
    );
    this.farms = [...dispatchers.values()].flatMap((dispatcher) => [...dispatcher.farms.values()]);
    this.proxies = new Proxies(network, services.notify);
    this.extraPorts = [...settings.listen.slice(1), ...settings.tlsListen.slice(1)].map(({ port }) => port);
    if (configuration.site) {
      const site = new Site(configuration.site, {
        clock: services.clock,
        compressesAll: settings.compress,
        extraPorts: this.extraPorts,
        farm: (config, request) => dispatchers.get(config)?.handle(request) ?? errorReply(500),
        proxy: ({ origin, target }, request) => this.proxies.send(origin, target, request),
        log: (file, line) => logs.write(file, line),
      });
      this.handler = (request) => site.handle(request);
    } else {
      const [only] = dispatchers.values();
      const handler: Handler = (request) =>
        only && !request.url.hasEncodedSlash ? only.handle(request) : errorReply(404);
      this.handler = settings.compress ? compressing(handler) : handler;
    }
  }

  /** The certificate of the virtual host that a TLS client names. Undefined leaves the listener's own. */
  secureContextFor(name: string, localPort: number): SecureContext | undefined {
    const host = this.configuration.site?.hosts.choose(
      name.toLowerCase(),
      { localAddress: '', localPort },
      true,
      this.extraPorts,
    );
    try {
      return host && secureContextOf(host.scope);
    } catch {
      return undefined;
    }
  }

  retire(): void {
    for (const farm of this.farms) farm.retire();
  }

  async destroy(): Promise<void> {
    await Promise.all([...this.farms.map((farm) => farm.destroy()), this.proxies.destroy()]);
  }
}
