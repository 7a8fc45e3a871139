// Which host names a configuration is meant for.
import type { FarmConfig } from '../config/any/model.ts';
import { chooseFarm } from '../farm/choose.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import type { Pattern } from '../pattern/pattern.ts';
import type { Host } from '../site/hosts.ts';
import { SERVER_NAME } from '../site/urls.ts';
import { locate } from './ask/locate.ts';
import { withForwardedProto } from './ask/offline.ts';

/** A site with short URLs may refuse the long ones. */
const PAGES = ['/content/page.html', '/page.html'];

const isHostName = (text: string): boolean => /^[\w.-]+$/.test(text);

/** A name that the pattern matches, such as `www.example.com` for `*.example.com`. */
const nameFor = ({ source }: Pattern): string =>
  source === '*' ? 'localhost' : source.replace(/^\*/, 'www').replaceAll('*', 'x');

export function namesOfHost({ scope, aliases }: Host): string[] {
  return [...aliases.map(nameFor), scope.get(SERVER_NAME).name].filter(isHostName);
}

export function namesOfFarm({ virtualHosts }: FarmConfig): string[] {
  return virtualHosts.map(({ host }) => nameFor(host)).filter(isHostName);
}

/** Every name that a virtual host or a farm lists. */
export function listedHosts({ site, dispatchers }: CompiledConfiguration): string[] {
  const farms = dispatchers.flatMap(({ farms: all, fallback }) => [fallback, ...all]);
  return [...new Set([...(site?.hosts.virtual.flatMap(namesOfHost) ?? []), ...farms.flatMap(namesOfFarm)])];
}

/** The first host, of the preferred and then the listed ones, whose pages reach a farm that has renders. A publish site goes before an author's. */
export async function servedHost(
  configuration: CompiledConfiguration,
  preferred: readonly string[],
): Promise<string | undefined> {
  const served: string[] = [];
  const hosts = [...preferred, ...listedHosts(configuration).slice(0, 200)];
  for (const { host, page } of PAGES.flatMap((each) => hosts.map((name) => ({ host: name, page: each })))) {
    for (const url of [`http://${host}${page}`, `https://${host}${page}`]) {
      const located = await locate(configuration, withForwardedProto({ url }), Date.now());
      const destination = 'problem' in located ? undefined : located.destination;
      const farm = destination?.kind === 'farm' ? chooseFarm(destination.config, destination.request).farm : undefined;
      if (!farm?.renders.length) continue;
      if (!/author|flush|health/i.test(`${farm.label} ${host}`)) return host;
      served.push(host);
    }
  }
  return served[0];
}
