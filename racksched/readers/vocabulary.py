"""The words that head people's tables, in many languages, for `words` to look up.

Each list is one string of words. A * stands for any letters. Accents and letter case are ignored.
"""

# ruff: noqa: RUF001

UNITS = {
    "ns": "ns nsec nsecs nsek nano nanos nanosec* nanosek* nanoseg* nanosan* нс наносек*"
    " 纳秒 奈秒 ナノ秒 나노초",
    "us": "us μs usec usecs usek μsec μsecs μsek mus mics micro micros microsec* microseg*"
    " microsek* mikrosek* mikrosan* мкс мксек микросек* мікросек* 微秒 マイクロ秒 μ秒 마이크로초",
    "ms": "ms msec msecs msek mseg milli millis millisec* millisek* milisec* milisek* miliseg*"
    " milisseg* milisan* мс мсек миллисек* мілісек* 毫秒 ミリ秒 밀리초",
    "s": "s sec secs sek seg second seconds seconde secondes seconden secondi sekund* sekunti*"
    " segundo segundos saniye с сек секунд* 秒 초",
    "min": "mins minute minutes minuten minutos minuti минут* 分钟",
}
NO_UNITS_OF_TIME = "cycle cycles tick ticks tsc jiffies clocks takte zyklen ciclos"

SERVICE = (
    "service servicetime* svc svctm servicezeit* bedienzeit* bediendauer servicio servico servizio"
    " obslugi обслуживан* 服务时间 服務時間 サービス時間 서비스"
)
DURATION = (
    "duration* dur latenc* lat elapsed rtt rt delay* took taken runtime* responsetime* sojourn"
    " exectime walltime fct *dauer latenz* laufzeit* antwortzeit* bearbeitungszeit* verzogerung"
    " duree* delai duracion duracao durata latenza retardo demora duur looptijd latentie"
    " vertraging opoznienie trwania latens svarstid varaktighet viive kesto gecikme sure suresi"
    " zpozdeni задержк* длительност* затримк* тривалість 延迟 延遲 时延 耗时 耗時 时长 响应时间"
    " 处理时间 遅延 レイテンシ 応答時間 処理時間 所要時間 지연 응답시간 소요"
)
TIME = (
    "*time times t *zeit zeiten temps tiempo* tempo tempi *tijd czas cas tid aika zaman время"
    " времени час 时间 時間 시간"
)
VALUE = (
    "value values val x bin bins bucket buckets le range midpoint center centre wert werte klasse"
    " valeur valor valore classe clase waarde значение 值 値 区间 区間"
)
CLOCK = (
    "timestamp* stamp ts arriv* interarrival* iat depart* start started begin end ended finish*"
    " sent send received recv submit* created completed issued enqueue* dequeue* at date datetime"
    " epoch unix utc clock since offset uptime gap interval think deadline timeout zeitstempel"
    " zeitpunkt uhrzeit ankunft* startzeit endzeit starttime endtime beginn ende datum horodatage"
    " heure debut fin llegada* inicio fecha hora marca chegada aankomst* tijdstip przybycia метка"
    " прибыти* поступлен* начал* дата 时间戳 到达 开始 结束 日期 時刻 到着 開始 終了"
    " タイムスタンプ 도착"
)
OTHER = (
    "id ids idx index unnamed seq sequence row line rank key size sizes byte bytes kb mb kib length"
    " len status code port core cpu thread threads worker server client host pid tid rps qps"
    " throughput rate load retries retry attempt errors priority depth run trial iteration iter"
    " grosse groesse taille tamano tamanho размер номер 大小 编号 序号 番号"
)
COUNT = (
    "count counts cnt freq frequenc* occurrence* hits weight weights tally observations anzahl"
    " haufigkeit* haeufigkeit* gewicht effectif* poids frecuencia* cantidad conteo recuento cuenta"
    " peso contagem quantidade frequenz* conteggio aantal frequentie liczba licznosc czestosc"
    " ilosc antal antall frekven* lukumaara maara pocet cetnost adet sayi sayisi frekans количество"
    " кол частота число кількість 次数 数量 频数 频率 计数 个数 请求数 次數 件数 回数 度数 頻度"
    " 횟수 빈도 개수"
)
# These head a row's own number as often as a count.
COUNT_OR_INDEX = (
    "n num number no nr nb samples requests reqs calls ops queries events total nombre numero"
    " anfragen requetes solicitudes peticiones richieste запросов"
)
SHARE = (
    "p pr prob probab* pdf pmf share fraction frac proportion ratio percent percentage pct % mass"
    " density relative rel anteil prozent wahrscheinlichkeit* part pourcentage porcentaje"
    " proporcion fraccion porcentagem percentual* kans prawdopodobienstwo udzial andel sannolikhet"
    " вероятность доля процент 概率 比例 占比 百分比 確率 割合 확률 비율"
)
CUMULATIVE = (
    "cdf ecdf cum cumul* cumsum cumprob cumfreq cumcount accumulated below running kum kumul*"
    " acumul* verteilungsfunktion summenhaufigkeit repartition skumulowan* накоплен* кумулятивн*"
    " 累计 累积 累積 누적"
)
PERCENTILE = (
    "percentil* pctl pctile ptile %ile quantil* q centil* perzentil* percentiel* percentyl* cuantil"
    " kwantyl persentil* процентил* перцентил* квантил* 分位 パーセンタイル 백분위"
)
TAIL = "ccdf survival exceedance"
LOWER = "low lower lo from left min start begin von untergrenze desde"
UPPER = "high upper hi to right max end bis obergrenze hasta"
UNIT = "unit units uom einheit unite unidad unidade unita eenheid jednostka enhet единица 单位 単位"
FILLER = "of the in per de des du der di d van en em request req sample call op distribution в"

# The headings of a file of arrivals, from the surest sign of the arrival time to the least sure.
ARRIVAL = "arriv* ankunft* llegada* chegada aankomst* przybycia прибыти* поступлен* 到达 到着 도착"
START = (
    "start started starttime startzeit begin beginn sent send submit* issued due created enqueue*"
    " received recv debut inicio начал* 开始 開始"
)
# These head a reading of the clock that is not the request's arrival.
END = (
    "end ended endtime endzeit ende fin finish* depart* complet* done stop dequeue* deadline"
    " timeout 结束 終了"
)
GAP = (
    "inter interarrival* iat gap gaps delta dt interval intervall intervalle intervalo think"
    " zwischenankunft* abstand интервал 间隔 間隔 간격"
)
CLASS = (
    "class classes type kind category op operation opcode method command cmd traffic klasse typ"
    " art kategorie classe tipo clase categoria класс тип 类型 类别 種類 クラス 유형"
)
RATE = "rps qps tps rate throughput"

# A row with one of these sums up other rows.
TOTAL = (
    "total totals subtotal sum sums summe gesamt gesamtergebnis insgesamt somme suma soma totale"
    " totaal razem summa итого всего сумма 合计 总计 合計 総計 합계"
)
MEAN = (
    "mean means average averages avg mittelwert mittel durchschnitt moyenne promedio media"
    " gemiddelde srednia medel среднее 平均 均值 평균"
)
MEDIAN = "median medians mediane mediana mediaan медиана 中位数 中央値"
# These may also name an operation.
MAXIMUM = "max maximum maximo massimo maks* longest slowest макс максимум 最大 최대"
MINIMUM = "min minimum minimo shortest fastest мин минимум 最小 최소"
STATISTIC = (
    "std stdev stdevp stddev stddeviation sd dev deviation standard variance var stderr sem mode"
    " iqr range skewness kurtosis all overall standardabweichung stabw stdabw varianz ecart type"
    " desviacion estandar desvio padrao deviazione отклонение стандартное 标准差 標準偏差"
)
SUMMARY_FILLER = "grand general geral"
