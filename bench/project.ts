// A project folder of the size of WKND, Adobe's sample site, written for this benchmark.

import { dispatcherAny } from './site.ts';
import type { Testbed } from './testbed.ts';

export const repeat = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => line(index)).join('\n');

/** The size and mix of WKND's: 15 SetEnvIfs, 10 rules with 20 conditions, 20 LocationMatches, 40 Header lines. */
export function virtualHost(root: string, moreRules = ''): string {
  return String.raw`
    <IfModule disp_apache2.c>
      DispatcherConfig conf.dispatcher.d/dispatcher.any
      DispatcherUseProcessedURL On
      DispatcherRestrictUncacheableContent On
    </IfModule>
    ExpiresActive On
    ExpiresByType text/html A300
    ${repeat(8, (n) => `<Location /system/probe${n}>\nRewriteEngine Off\n</Location>`)}
    <VirtualHost *>
      ServerAlias *
      DocumentRoot ${root}
      Header add X-Site main
      SetEnvIfExpr "req_novary('Origin') == ''" KIND=none CHECKS=no
      ${repeat(3, (n) => `SetEnvIfExpr "req_novary('X-Preflight-${n}') == '' && %{REQUEST_METHOD} == 'OPTIONS'" KIND=preflight`)}
      ${repeat(2, (n) => `SetEnvIfExpr "req_novary('Origin') -strcmatch 'http${n ? 's' : ''}://%{HTTP_HOST}*'" KIND=same`)}
      SetEnvIfExpr "%{HTTP_HOST} =~ /(.*)/" ASKED=$1
      ${repeat(6, (n) => String.raw`SetEnvIfExpr "env('CHECKS') == 'yes' && req_novary('Origin') =~ m#(https://.*\.partner${n}\.test$)#" FRIEND=yes`)}
      SetEnvIfNoCase ^Origin$ ^(.*)$ FROM=$1
      ${repeat(2, (n) => `Header unset X-Cors-${n}`)}
      ${repeat(6, (n) => `Header always set X-Cors-${n} "%{FROM}e" "expr=reqenv('FRIEND') == 'yes'"`)}
      ${repeat(4, (n) => `Header unset X-Cors-${n} "expr=reqenv('CHECKS') == 'no' || reqenv('FRIEND') == 'no'"`)}
      Header merge Vary Origin
      RequestHeader unset Origin
      <Directory />
        <IfModule disp_apache2.c>
          SetHandler dispatcher-handler
        </IfModule>
        SetOutputFilter DEFLATE
        SetEnvIfNoCase Request_URI \.(?:avif|jpe?g|webp)$ no-gzip
        Header always append X-Frame-Options DENY
        Require all granted
      </Directory>
      RewriteEngine On
      RewriteCond expr "reqenv('CHECKS') == 'yes' && reqenv('FRIEND') == 'no'"
      RewriteRule ^(.*) - [R=204,L]
      RewriteCond %{HTTP:X-Forwarded-For} !^$
      RewriteCond %{HTTP:X-Forwarded-For} !^\d{1,3}\.\d{1,3}\.\d{1,3}\.\d{1,3}
      RewriteCond %{HTTP:X-Forwarded-For} !^([\da-f]{0,4}:){2,7}
      RewriteRule .* - [F]
      RewriteCond %{HTTP_USER_AGENT} ^.*scanner [NC]
      RewriteRule .* - [F]
      ${repeat(2, (n) => `RewriteRule ^.*probe-${n}.php - [F,NC]`)}
      ${repeat(4, (n) => `RewriteCond %{REQUEST_URI} ^/?legacy${n}$\nRewriteRule ^(.*)$ /new${n}.html [R=301,L]`)}
      ${moreRules}
      ${repeat(10, (n) => `RewriteCond %{REQUEST_URI} !^/${n === 2 ? 'content' : `reserved${n}`}`)}
      RewriteCond %{REQUEST_URI} (.html|.jpe?g|.png|.svg)$
      RewriteRule ^/(.*)$ /content/site/$1 [PT,L]
      ${repeat(19, (n) => String.raw`<LocationMatch "^/content/.*\.kind${n}.*\.(?i:json|png)$">${'\n'}Header set Cache-Control max-age=${n}${'\n'}</LocationMatch>`)}
      <LocationMatch "^/content/.*\.html$">
        Header unset Cache-Control
        Header always set Cache-Control "max-age=300" "expr=%{REQUEST_STATUS} < 400"
        Header always set Surrogate-Control "stale-if-error=3600" "expr=%{REQUEST_STATUS} < 400"
        Header set Age 0
      </LocationMatch>
    </VirtualHost>`;
}

/** Ignores the usual campaign parameters, and keeps lifetimes, as cloud projects do. */
const CACHE = `/enableTTL "1" /gracePeriod "2" /serveStaleOnError "1" /ignoreUrlParams { { /type "deny" /glob "*" }
  ${['utm_source', 'utm_medium', 'utm_campaign', 'utm_term', 'utm_content', 'gclid', 'fbclid', 'msclkid'].map((name) => `{ /type "allow" /glob "${name}" }`).join(' ')} }`;

export interface Project {
  readonly folder: string;
  readonly anyFile: string;
  readonly docroot: string;
}

export function writeProject(
  testbed: Testbed,
  name: string,
  renderPort: number,
  { rules = '', cache = '' } = {},
): Project {
  const docroot = `${testbed.folder}/${name}-docroot`;
  testbed.write(`${name}/conf.d/dispatcher_vhost.conf`, virtualHost(docroot, rules));
  const anyFile = testbed.write(
    `${name}/conf.dispatcher.d/dispatcher.any`,
    dispatcherAny(renderPort, docroot, CACHE + cache),
  );
  return { folder: `${testbed.folder}/${name}`, anyFile, docroot };
}
