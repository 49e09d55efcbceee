# @package _global_
behaviour: excursions
