import type { CacheConfig } from '../config/any/model.ts';
import { decodeEscapes } from '../http/escape.ts';
import { type CanonicalUrl, canonicalize } from '../http/url.ts';
import { allows } from '../pattern/rules.ts';

/** The parameters that are part of the cache key, in order of name. Undefined if any is neither that nor ignored. */
export function keyOfQuery({ ignoreUrlParams, keyUrlParams }: CacheConfig, query: string): string | undefined {
  if (ignoreUrlParams.length === 0 && keyUrlParams.length === 0) return undefined;
  const keyed: { name: string; parameter: string }[] = [];
  for (const parameter of query.split('&')) {
    if (parameter === '' && query !== '') continue;
    const equals = parameter.indexOf('=');
    const written = equals < 0 ? parameter : parameter.slice(0, equals);
    // The render decodes the name, so `p%61ge` must not be ignored where `page` is not.
    const name = /[%+]/.test(written) ? decodeEscapes(written.replaceAll('+', ' ')) : written;
    if (allows(keyUrlParams, name)) keyed.push({ name, parameter });
    else if (!allows(ignoreUrlParams, written) || (name !== written && !allows(ignoreUrlParams, name)))
      return undefined;
  }
  if (keyed.length === 0) return '';
  // Repeats of one name keep their order, which may matter to the render.
  keyed.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return keyed.map(({ parameter }) => parameter).join('&');
}

/** The first parameter that is neither ignored nor part of the cache key. */
export function uncacheableParameter(config: CacheConfig, query: string): string | undefined {
  const parameters = query.split('&').filter((parameter) => parameter !== '');
  return parameters.find((parameter) => keyOfQuery(config, parameter) === undefined)?.replace(/=.*/s, '');
}

/** `/stripIgnoredParams`, for a URL that is cacheable: all that is not part of the key goes. */
export function withoutIgnoredParameters(config: CacheConfig, url: CanonicalUrl): CanonicalUrl {
  if (!config.stripIgnoredParams || url.query === undefined) return url;
  const query = url.query
    .split('&')
    .filter((parameter) => keyOfQuery(config, parameter))
    .join('&');
  const stripped = canonicalize(query === '' ? url.path : `${url.path}?${query}`, url.target.length);
  return 'problem' in stripped ? url : stripped;
}
