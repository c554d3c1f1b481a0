"""Headings and units in the languages, besides English, in which instruments and their programs export.

Each role's spellings are written as `headings.key` compares them: without blanks and punctuation.
"""

GERMAN = {
    "time": "zeitpunkt messzeit messdatum epoche",
    "target": "punktname punktid pktnr pkt zielpunkt ziel prisma messpunkt",
    "station": "standpunktnr standpunktnummer",
    "east": "rechts ostwert ostkoordinate dost",
    "north": "hoch nordwert nordkoordinate dnord",
    "up": "dhöhe orthhöhe ellhöhe",
    "latitude": "geographischebreite",
    "longitude": "geographischelänge",
    "direction": "hzwinkel horizontalwinkel horizontalrichtung hzrichtung",
    "zenith": "vwinkel vertikalwinkel zenitdistanz",
    "elevation_angle": "höhenwinkel",
    "distance": "schrägdist schrägentfernung schraegdistanz schraegstrecke",
    "temperature": "lufttemperatur",
    "pressure": "druck",
    "humidity": "luftfeuchte luftfeuchtigkeit feuchte",
    "prism_constant": "prismenkonstante additionskonstante",
    "reflector_height": "reflektorhöhe reflektorhoehe zielhöhe prismenhöhe",
    "instrument_height": "instrumentenhöhe instrumentenhoehe gerätehöhe",
}
FRENCH = {
    "time": "heure dateheure dateetheure horodatage",
    "target": "nompoint nomdupoint idpoint numéropoint matricule cible prisme",
    "east": "est",
    "direction": "anglehz anglehorizontal",
    "zenith": "anglev anglevertical anglezénithal",
    "elevation_angle": "angledesite",
    "distance": "distanceinclinée distinclinée distanceoblique distancesuivantlapente",
    "pressure": "pression",
    "humidity": "humidité",
    "prism_constant": "constanteprisme constantedeprisme",
    "reflector_height": "hauteurréflecteur hauteurprisme hauteurdeprisme",
    "instrument_height": "hauteurinstrument",
}
SPANISH_AND_PORTUGUESE = {
    "time": "fecha hora fechahora fechayhora datahora dataehora",
    "target": "punto idpunto iddepunto nombrepunto ponto idponto",
    "station": "estación estação",
    "east": "este leste",
    "north": "norte",
    "up": "cota altura elevación elevação altitud",
    "latitude": "latitud",
    "longitude": "longitud",
    "direction": "ángulohz ángulohorizontal",
    "zenith": "ángulov ángulovertical ángulocenital ângulozenital",
    "distance": "distanciainclinada distinclinada distanciageométrica",
    "temperature": "temperatura",
    "pressure": "presión pressão",
    "humidity": "humedad umidade",
    "prism_constant": "constanteprisma constantedelprisma",
    "reflector_height": "alturaprisma alturadelprisma alturadoprisma alturareflector",
    "instrument_height": "alturainstrumento alturadelinstrumento alturadoinstrumento",
}
ITALIAN = {
    "time": "dataora dataeora",
    "target": "nomepunto",
    "station": "stazione",
    "up": "quota",
    "latitude": "latitudine",
    "longitude": "longitudine",
    "direction": "angolohz angoloorizzontale",
    "zenith": "angolov angoloverticale angolozenitale",
    "distance": "distanzainclinata distinclinata",
    "pressure": "pressione",
    "humidity": "umidità",
    "reflector_height": "altezzaprisma",
    "instrument_height": "altezzastrumento",
}
RUSSIAN = {
    "time": "время дата датавремя датаивремя",
    "target": "точка имяточки номерточки пункт марка имя",
    "station": "станция",
    "east": "восток",
    "north": "север",
    "up": "высота отметка н dн",
    "x": "х dх",  # Cyrillic letters that look like Latin ones
    "y": "у dу",
    "latitude": "широта",
    "longitude": "долгота",
    "direction": "горизонтальныйугол горугол гк",
    "zenith": "зенитныйугол зенитноерасстояние вертикальныйугол вертугол вк",
    "elevation_angle": "уголнаклона",
    "distance": "наклонноерасстояние наклрасстояние",
    "temperature": "температура",
    "pressure": "давление",
    "humidity": "влажность",
    "reflector_height": "высотаотражателя высотацели",
    "instrument_height": "высотаинструмента высотаприбора",
}
CHINESE_AND_JAPANESE = {
    "time": "时间 時間 日期 日期时间 观测时间 日時 日付 時刻 観測日時 計測日時",
    "target": "点名 点号 點名 點號 测点 监测点 测点名称 測点 測点名 点番号 視準点",
    "station": "测站 器械点",
    "east": "东 東 东坐标 東坐標 東座標",
    "north": "北 北坐标 北坐標 北座標",
    "up": "高程 标高 標高 高さ 楕円体高 大地高 h座標",
    "x": "x坐标 x座標",
    "y": "y坐标 y座標",
    "z": "z坐标 z座標",
    "latitude": "纬度 緯度",
    "longitude": "经度 経度 經度",
    "direction": "水平角 水平方向",
    "zenith": "天顶距 天顶角 天頂角 垂直角 竖直角 鉛直角",
    "elevation_angle": "高度角",
    "distance": "斜距 斜距離 斜距离",
    "temperature": "温度 气温 気温",
    "pressure": "气压 気圧",
    "humidity": "湿度",
    "prism_constant": "棱镜常数 プリズム定数",
    "reflector_height": "棱镜高 目标高 目標高 ミラー高",
    "instrument_height": "仪器高 器械高",
}
LANGUAGES = (GERMAN, SPANISH_AND_PORTUGUESE, FRENCH, ITALIAN, RUSSIAN, CHINESE_AND_JAPANESE)
GON_LANGUAGES = (GERMAN, FRENCH)  # whose surveyors measure in gon

UNITS = {
    spelling: unit
    for unit, spellings in {
        "m": "м 米 ｍ metro metros metri mètre mètres",
        "mm": "мм 毫米 ㎜ ｍｍ",
        "cm": "см 厘米 ㎝ ｃｍ",
        "deg": "градусы 度",
        "gon": "гон",
        "hpa": "гпа",
        "c": "℃ °с",
    }.items()
    for spelling in spellings.split()
}
